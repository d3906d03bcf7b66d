// A pattern of longitudes and latitudes, as a map.

// The part of the world to show, if the pattern's axes are those of a map.
function mapView() {
  if (!report.map?.axes.every((feature, axis) => feature === view.axes[axis])) return null;
  return (view.close && view.incident?.close_view) || (view.incident ?? view.key).view;
}

function describeMap({ tile }) {
  if (!report.map.installed) return "For coastlines, install rfsstream with its ‘maps’ extra.";
  return tile === null ? "No coastlines for this view." : "Coastlines: Natural Earth.";
}

function degreeAxis(range, title, [negative, positive]) {
  const label = (at) => {
    const degrees = nearestTurn(at, 0, 360);
    const side = Math.abs(degrees) % 180 < 1e-9 ? "" : degrees < 0 ? negative : positive;
    return `${formatNumber(Math.abs(degrees))}°${side}`;
  };
  const ticks = (count) => {
    const rough = (range[1] - range[0]) / count;
    if (rough > 10) return multiples(range, [15, 30, 60, 90].find((step) => step >= rough) ?? 180, label);
    return numberTicks(range, count).map(([at]) => [at, label(at)]);
  };
  return { range, title, ticks };
}

// Returns the chart, and the function that places a point on it. The projection is equirectangular,
// and true to scale at the middle latitude, so that a region is still an ellipse.
function mapChart({ box: [west, south, east, north], tile }) {
  const [x, y] = [(west + east) / 2, (south + north) / 2];
  const shrink = Math.max(Math.cos((y * Math.PI) / 180), 0.2);
  const [marginX, marginY] = Chart.margins(true, true);
  const room = [Math.max(byId("pattern").clientWidth, 240) - marginX, patternHeight() - marginY];
  const pixelsPerDegree = Math.min(room[0] / ((east - west) * shrink), room[1] / (north - south));
  const across = Math.min(room[0] / (pixelsPerDegree * shrink), 360);
  const up = Math.min(room[1] / pixelsPerDegree, 180);
  const bottom = Math.min(Math.max(y - up / 2, -90), 90 - up);
  const [lon, lat] = view.axes;
  const chart = new Chart(
    byId("pattern"),
    `${PATTERN}, on a map`,
    up * pixelsPerDegree + marginY,
    degreeAxis([x - across / 2, x + across / 2], featureName(lon), "WE"),
    degreeAxis([bottom, bottom + up], featureName(lat), "SN"),
    across * shrink * pixelsPerDegree + marginX,
  );
  for (const tick of chart.root.querySelectorAll(".tick")) tick.setAttribute("y1", chart.top); // meridians
  if (tile !== null) drawLand(chart, report.map.tiles[tile]);
  return [chart, (row) => [nearestTurn(row[lon], x, 360), row[lat]]];
}

function drawLand(chart, { box: [west, , east], step, rings }) {
  const outline = (shift) => rings.map((ring) => {
    const pixels = [];
    for (let i = 0, x = 0, y = 0; i < ring.length; i += 2) {
      [x, y] = [x + ring[i], y + ring[i + 1]];
      pixels.push(`${chart.x(x * step + shift).toFixed(1)},${chart.y(y * step).toFixed(1)}`);
    }
    return `M${pixels.join("L")}Z`;
  }).join("");
  const middle = (west + east) / 2;
  const d = turns(middle, east - middle, 360, chart.xRange).map((at) => outline(at - middle)).join("");
  chart.shade(...chart.xRange, "sea");
  // The fill hides the inner half of the coast's line, and all of it where two turns of the world meet.
  chart.layer(chart.backdrop).append(svg("path", { d, class: "land" }));
}
