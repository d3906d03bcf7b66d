// The chosen incident's window over normal ones, with the region in which it was unusual.

function showPattern() {
  const { key, incident } = view;
  const odd = incident?.picture?.rows ?? [];
  const width = (odd[0] ?? key.normal.at(-1)?.rows[0] ?? []).length;
  // A key that has restarted may have windows of another width.
  const normal = key.normal.map((picture) => picture.rows).filter((rows) => rows[0].length === width);
  const finding = incident?.finding?.region.center.length === width ? incident.finding : null;
  if (view.axes.some((i) => i >= width)) view.axes = [0, 1];
  byId("pattern-note").textContent = describePattern(odd, normal, finding);
  byId("axes").hidden = key.kind !== "points" || width <= 2;
  ["x-feature", "y-feature"].forEach((id, axis) => {
    byId(id).replaceChildren(...Array.from({ length: width }, (_, i) => new Option(featureName(i), i)));
    byId(id).value = view.axes[axis];
  });
  byId("close").hidden = !finding || width < 2;
  byId("close").textContent = view.close ? "Show all points" : "Zoom to the region";
  const onMap = mapView();
  byId("map-note").textContent = onMap ? describeMap(onMap) : "";
  if (!width) byId("pattern").replaceChildren();
  else if (key.kind !== "points" && width > 1) drawProfiles(normal.flat(), odd, width);
  else if (width === 1) drawStrips(normal, odd, finding);
  else if (onMap) drawPoints(...mapChart(onMap), normal.flat(), odd, finding, 360);
  else drawScatter(normal.flat(), odd, finding);
}

function describePattern(odd, normal, finding) {
  const { incident } = view;
  const backdrop = `${plural(normal.length, "normal window")} in blue`;
  const sampled = incident?.picture?.n > odd.length ? ` (${odd.length} of its points)` : "";
  const missing = (odd[0] ?? []).flatMap((value, i) => (value === null ? [featureName(i)] : []));
  return [
    odd.length ? `${formatTime(incident.time)} in red${sampled}, over ${backdrop}.`
    : incident?.picture ? `${formatTime(incident.time)} had no points; ${backdrop}.`
    : incident ? `No pattern was kept for this incident; ${backdrop}.`
    : `${backdrop}.`,
    missing.length && `Its points have no ${missing.join(" or ")}.`,
    finding && finding.time !== incident.time && `The region is that of ${formatTime(finding.time)}.`,
  ].filter(Boolean).join(" ");
}

const PATTERN = "The alarming pattern over normal ones";
const patternHeight = () => Math.max(280, Math.min(byId("pattern").clientWidth * 0.85, 400));
const patternChart = (xAxis, yAxis) => new Chart(byId("pattern"), PATTERN, patternHeight(), xAxis, yAxis);
const valueAxis = (values, title) =>
  numberAxis(padded(extent(values.filter((value) => value !== null)), 0.04), title);

// A longitude that is not in degrees has a period all the same, which its values give away.
function periodOf(feature, values) {
  const period = report.periods[feature] ?? 0;
  return values.every((value) => Math.abs(value) <= period) ? period : 0;
}

// The region's ends along one feature, or those of a few times its size.
function ends(finding, i, radii = 1) {
  if (!finding) return [];
  const { center, radius } = finding.region;
  return [center[i] - radii * radius[i], center[i] + radii * radius[i]];
}

// The value on the turn of its circle that is nearest to `middle`.
const nearestTurn = (value, middle, period) =>
  (period ? value - period * Math.round((value - middle) / period) : value);

function drawScatter(normal, odd, finding) {
  const columns = view.axes.map((i) => [...normal, ...odd].map((row) => row[i]));
  const periods = view.axes.map((i, axis) => periodOf(i, columns[axis]));
  const isClose = view.close && finding;
  const chart = patternChart(...view.axes.map((i, axis) => valueAxis(
    isClose ? ends(finding, i, 4) : [...columns[axis], ...ends(finding, i)], featureName(i),
  )));
  const place = (row) => view.axes.map((i, axis) => (
    isClose ? nearestTurn(row[i], finding.region.center[i], periods[axis]) : row[i]
  ));
  drawPoints(chart, place, normal, odd, finding, ...periods);
}

// `place` gives a point's position on the chart's axes.
function drawPoints(chart, place, normal, odd, finding, xPeriod, yPeriod = 0) {
  const shown = (rows) => rows
    .filter((row) => view.axes.every((i) => row[i] !== null))
    .map(place)
    .filter(([x, y]) => chart.holds(x, y));
  const [blue, red] = [shown(normal), shown(odd)];
  const size = red.length > 100 ? 2 : 3.2;
  chart.dots(blue, ...(blue.length > 500 ? [1.8, "normal dense"] : [size - 0.2, "normal"]));
  chart.dots(red, size, "odd");
  if (!finding) return;
  const [x, y] = place(finding.region.center);
  const [across, up] = view.axes.map((i) => finding.region.radius[i]);
  // No smaller than can be seen around a heap of points.
  const rx = Math.max(chart.x(x + across) - chart.x(x), 6);
  const ry = Math.max(chart.y(y) - chart.y(y + up), 6);
  const layer = chart.layer();
  for (const cx of turns(x, across, xPeriod, chart.xRange).map(chart.x)) {
    for (const cy of turns(y, up, yPeriod, chart.yRange).map(chart.y)) {
      layer.append(svg("ellipse", { cx, cy, rx, ry, class: "region" }));
    }
  }
  labelRegion(chart, finding, chart.x(x), chart.y(y), ry);
}

// Where a feature wraps around, a region at one end of its axis goes on at the other.
function turns(center, radius, period, [low, high]) {
  const all = period ? [center, center - period, center + period] : [center];
  return all.filter((at) => at + radius >= low && at - radius <= high);
}

function labelRegion(chart, { observed, expected }, x, y, ry) {
  if (observed === null) return;
  const against = expected === null ? "" : `, expected ${formatNumber(expected, expected < 100 ? 2 : 3)}`;
  const above = y - ry - 7;
  const height = above > chart.top + 12 ? above : Math.min(y + ry + 16, chart.bottom - 6);
  const label = chart.text(x, height, plural(observed, "point") + against, "middle", "region-name");
  const half = label.getComputedTextLength() / 2 + 4;
  label.setAttribute("x", Math.max(chart.left + half, Math.min(x, chart.right - half)));
}

// With one feature, each window gets a row of its own.
function drawStrips(normal, odd, finding) {
  const top = normal.length * 1.15 + 1;
  const values = [...normal.flat(2), ...odd.flat()];
  const rows = { range: [-1, top * 1.12 + 1], ticks: () => (odd.length ? [[top, "alarm"]] : []) };
  const chart = patternChart(valueAxis([...values, ...ends(finding, 0)], featureName(0)), rows);
  normal.forEach((window, row) => chart.dots(window.map(([value]) => [value, row]), 3, "normal"));
  chart.dots(odd.filter(([value]) => value !== null).map(([value]) => [value, top]), 3.6, "odd");
  if (!finding) return;
  const { center: [center], radius: [radius] } = finding.region;
  for (const at of turns(center, radius, periodOf(0, values), chart.xRange)) {
    chart.shade(at - radius, at + radius, "region");
  }
  labelRegion(chart, finding, chart.x(center), chart.y(top), 4);
}

// Series of counts, or a density on its grid: a line for each window.
function drawProfiles(normal, odd, width) {
  const names = (count) => Array.from({ length: width }, (_, i) => [i, featureName(i).slice(0, 11)])
    .filter(([i]) => i % Math.ceil(width / count) === 0);
  const across = view.key.kind === "counts"
    ? { range: [-0.4, width - 0.6], ticks: names }
    : { range: [0, width - 1], ticks: () => [], title: "position on the grid" };
  const chart = patternChart(across, valueAxis([0, ...normal.flat(), ...odd.flat()]));
  const line = (row) => row.map((value, i) => [i, value]);
  for (const row of normal) chart.path(line(row), "normal-line");
  for (const row of odd) chart.path(line(row), "alarm-line");
}
