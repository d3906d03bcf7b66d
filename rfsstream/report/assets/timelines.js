// The charts over time: p-values, counts and features.

function showTimelines() {
  const { key, zoom } = view;
  const marks = key.marks.filter(({ time }) => !zoom || (time >= zoom[0] && time <= zoom[1]));
  const range = padded(extent(marks.map((mark) => mark.time)), 0.008);
  const axis = axisOfTime(range, key.clock);
  byId("unzoom").hidden = !zoom;
  byId("counts-part").hidden = key.kind === "density";
  showControlChart(marks, axis);
  showCounts(marks, axis);
  showFeatures(axis);
}

const axisOfTime = (range, clock) => (
  clock === "seconds" ? { range, ticks: (count) => timeTicks(range, count) } : numberAxis(range, null, 1)
);

// Why the window at this time was not scored, if it was muted or partial.
const reasonAt = (time) => view.key.stretches.find(([, start, end]) => start <= time && time <= end)?.[0];

const thinned = (stride) => (stride > 1 ? ` Each mark is the most unusual of ${formatNumber(stride)} windows.` : "");

// The axis is the square root of −log p, so that p = 1e-100 leaves room to see p = 0.01.
function showControlChart(marks, timeAxis) {
  const { alpha, stride } = view.key;
  const scored = marks.filter((mark) => mark.p !== null);
  const top = Math.max(surprise(alpha) * 2, ...scored.map((mark) => surprise(mark.p))) * 1.1;
  const warp = (value) => Math.sqrt(value + 1);
  const ticks = (count) => {
    const gap = (warp(top) - warp(0)) / (count * 1.8);
    const powers = [0];
    for (const power of [1, 2, 3, 4, 6, 10, 15, 20, 30, 50, 100, 200, 300]) {
      if (power <= top && warp(power) - warp(powers.at(-1)) >= gap) powers.push(power);
    }
    return powers.map((power) => [power, power < 4 ? String(1 / 10 ** power) : `1e-${power}`]);
  };
  byId("control-note").textContent =
    `Each window's p-value; those above the limit alarm.${thinned(stride)} Drag to zoom.`;
  const reasons = new Set(view.key.stretches.map(([reason]) => reason));
  byId("control-legend").replaceChildren(...legend(LEVELS.filter(({ style }) => reasons.has(style))));
  const chart = new Chart(byId("control"), "p-values over time", 200, timeAxis, { range: [0, top], warp, ticks });
  const warming = (scored.length ? marks.slice(0, marks.indexOf(scored[0])) : marks)
    .filter((mark) => !reasonAt(mark.time));
  if (warming.length && chart.shade(warming[0].time, warming.at(-1).time, "warm-up") > 44) {
    chart.text(chart.x(warming[0].time), chart.top + 13, "warm-up", "start");
  }
  drawSeries(chart, marks, (mark) => (mark.p === null ? null : surprise(mark.p)));
  chart.level(surprise(alpha), "limit");
  chart.text(chart.left + 4, chart.y(surprise(alpha)) - 5, `limit ${alpha}`, "start", "limit-name");
}

function showCounts(marks, timeAxis) {
  const banded = marks.filter((mark) => mark.low !== null && mark.high !== null);
  const expected = marks.filter((mark) => mark.expected !== null);
  const what = view.key.kind === "points" ? "Points in each window" : "The total of each window's counts";
  const against = banded.length ? ", and the range expected" : expected.length ? ", and the number expected" : "";
  byId("counts-note").textContent = `${what}${against}.`;
  // A young key's band can be very wide, and must not flatten the counts.
  const most = Math.max(1, ...marks.map((mark) => mark.n));
  const top = Math.min(Math.max(most, ...banded.map((mark) => mark.high)), most * 1.3) * 1.05;
  const chart = new Chart(byId("counts"), "Counts over time", 170, timeAxis, numberAxis([0, top], null, 1));
  const edge = (some, side) => some.map((mark) => [mark.time, Math.max(0, Math.min(mark[side], top))]);
  chart.path([...edge(banded, "high"), ...edge(banded, "low").reverse()], "band");
  if (!banded.length) chart.path(edge(expected, "expected"), "expected");
  drawSeries(chart, marks, (mark) => mark.n);
}

function showFeatures(timeAxis) {
  const { features, kind } = view.key;
  byId("features-part").hidden = !features;
  byId("features").replaceChildren();
  if (!features) return;
  const what = kind === "points"
    ? "The mean of each window's points, and the range of the middle 80%."
    : "Each series of counts.";
  byId("features-note").textContent = what + thinned(features.stride);
  const blamed = featureNamed(view.incident?.feature);
  const shown = [...features.series.keys()]
    .filter((i) => view.allFeatures || i < FEATURES_AT_FIRST || i === blamed);
  byId("all-features").hidden = shown.length === features.series.length;
  byId("all-features").textContent = `Show all ${features.series.length}`;
  for (const i of shown) {
    const container = html("div", { class: "chart" });
    byId("features").append(html("h4", {}, featureName(i)), container);
    drawFeature(container, i, timeAxis);
  }
}

function drawFeature(container, feature, timeAxis) {
  const { features: { times, series }, marks, normal, kind } = view.key;
  const { period, values: [means, lows, highs] } = series[feature];
  const alarming = new Set(marks.filter((mark) => mark.alarm).map((mark) => mark.time));
  const samples = times
    .map((time, i) => ({ time, mean: means[i], low: lows[i], high: highs[i], alarm: alarming.has(time) }))
    .filter(({ time, mean }) => mean !== null && time >= timeAxis.range[0] && time <= timeAxis.range[1]);
  // A feature that wraps around is drawn in one piece, and labelled as the data have it.
  const signed = period && normal.some(({ rows }) => rows.some((row) => row[feature] < 0));
  const turned = (value) => nearestTurn(value, signed ? 0 : period / 2, period);
  const written = (value, digits) => formatNumber(turned(value), digits);
  const range = padded(extent(samples.flatMap(({ mean, low, high }) => [mean, low, high])), 0.06);
  const middle = (range[0] + range[1]) / 2;
  const shift = turned(middle) - middle;
  const ticks = (count) => numberTicks(range.map((end) => end + shift), count * 1.85)
    .map(([at, label]) => [at - shift, period ? written(at) : label]);
  const chart = new Chart(container, `${featureName(feature)} over time`, 124, timeAxis, { range, ticks });
  const edge = (side) => samples.map((sample) => [sample.time, sample[side]]);
  if (kind === "points") chart.path([...edge("high"), ...edge("low").reverse()], "band");
  drawSeries(chart, samples, (sample) => sample.mean, ({ time, mean, low, high }) => {
    const spread = low < high ? `\nmiddle 80%: ${written(low, 6)} to ${written(high, 6)}` : "";
    return `${formatTime(time)}\n${featureName(feature)} ${written(mean, 6)}${spread}`;
  });
}

function drawSeries(chart, marks, valueOf, describe = describeWindow) {
  const points = (test) => marks
    .filter((mark) => valueOf(mark) !== null && test(mark))
    .map((mark) => [mark.time, valueOf(mark)]);
  for (const [reason, start, end] of view.key.stretches) chart.shade(start, end, `stretch ${reason}`);
  if (view.incident) chart.shade(view.incident.start, view.incident.end, "episode");
  chart.path(points(() => true), "line");
  if (marks.length <= 150) chart.dots(points((mark) => !mark.alarm), 2, "dot");
  chart.dots(points((mark) => mark.alarm), 3.4, "alarm");
  chart.dots(points((mark) => mark.time === view.incident?.time), 7, "chosen");
  if (marks.length) followPointer(chart, marks, describe);
}

function describeWindow({ time, p, n, low, high, alarm }) {
  const band = low === null || high === null ? "" : `, expected ${formatNumber(low, 4)} to ${formatNumber(high, 4)}`;
  const verdict = p === null ? [reasonAt(time), "not scored"].filter(Boolean).join(", ") : formatP(p) + (alarm ? ", alarm" : "");
  return `${formatTime(time)}\n${verdict}\ncount ${formatNumber(n)}${band}`;
}

function showTip(text, x, y) {
  const tip = Object.assign(byId("tip"), { hidden: false, textContent: text });
  tip.style.left = `${Math.max(Math.min(x + 14, innerWidth - tip.offsetWidth - 20), 4)}px`;
  tip.style.top = `${y + 14 + tip.offsetHeight > innerHeight ? y - 14 - tip.offsetHeight : y + 14}px`;
}

// Hovering describes a window, dragging zooms, and a click chooses the incident under the pointer.
function followPointer(chart, marks, describe) {
  const { root, top, bottom } = chart;
  const cursor = chart.add("rect", { y: top, height: bottom - top, width: 0, class: "selection" });
  const nearest = (event) => {
    const away = (mark) => Math.abs(chart.x(mark.time) - event.clientX + root.getBoundingClientRect().left);
    return marks.reduce((best, mark) => (away(mark) < away(best) ? mark : best));
  };
  let anchor = null;
  root.onpointerdown = (event) => (anchor = nearest(event));
  root.onpointermove = (event) => {
    const mark = nearest(event);
    const [from, to] = [mark, anchor ?? mark].map(({ time }) => chart.x(time));
    fill(cursor, { x: Math.min(from, to) - 1, width: Math.abs(to - from) + 2 }, []);
    showTip(describe(mark), event.clientX, event.clientY);
  };
  root.onpointerleave = () => {
    [anchor, byId("tip").hidden] = [null, true];
    cursor.setAttribute("width", 0);
  };
  root.onpointerup = (event) => {
    const mark = nearest(event);
    const [from, to] = [mark.time, (anchor ?? mark).time].sort((a, b) => a - b);
    root.onpointerleave();
    if (from < to && chart.x(to) - chart.x(from) > 8) return zoomTo([from, to]);
    const index = view.key.incidents.findIndex(({ start, end }) => start <= to && from <= end);
    byId("incidents").children[index]?.click();
  };
}

function zoomTo(range) {
  view.zoom = range;
  showTimelines();
}
