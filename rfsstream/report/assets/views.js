// The page: a list of keys, and the charts of the chosen one.

const report = JSON.parse(document.getElementById("data").textContent);
const byId = (id) => document.getElementById(id);
const KEYS_AT_A_TIME = 100;
const view = { key: null, incident: null, zoom: null, keysShown: KEYS_AT_A_TIME, axes: [0, 1] };

const plural = (n, noun) => `${formatNumber(n)} ${noun}${n === 1 ? "" : "s"}`;
const percent = (share) => `${formatNumber(100 * share, 2)}%`;
const formatP = (p) => (p < 1e-300 ? "p < 1e-300" : `p = ${formatNumber(p, 2)}`);
const surprise = (p) => -Math.log10(Math.max(p, 1e-300));
const featureName = (i) => report.features[i] ?? `feature ${i + 1}`;
const numberAxis = (range, title, smallestStep) => (
  { range, title, ticks: (count) => numberTicks(range, count, smallestStep) }
);

for (const key of report.keys) {
  key.marks = key.marks.map(([time, p, n, expected, low, high]) => (
    { time, p, n, expected, low, high, alarm: p !== null && p < key.alpha }
  ));
  key.daily = key.marks.every((mark) => mark.time % DAY === 0);
  key.lowest = key.marks.reduce((lowest, mark) => Math.min(lowest, mark.p ?? 2), 2);
  key.incidents.sort((a, b) => (a.p_value ?? 0) - (b.p_value ?? 0));
}

function formatTime(time, key = view.key) {
  if (key.clock !== "seconds") return `${key.clock === "frames" ? "Frame" : "Window"} ${time}`;
  return key.daily ? formatDay(time) : `${formatDay(time)} ${formatClock(time)}`;
}

const formatSpan = (start, end, key) =>
  formatTime(start, key) + (end > start ? ` to ${formatTime(end, key)}` : "");

function showTotals() {
  const { windows, scored, alarms, incidents, uncharted } = report.totals;
  const alphas = new Set(report.keys.map((key) => key.alpha));
  const target = alphas.size === 1 ? `; false-alarm target ${percent([...alphas][0])}` : "";
  const keys = formatNumber(report.keys.length) + (uncharted ? "+" : "");
  const tiles = [
    [formatNumber(windows), "windows"],
    [keys, keys === "1" ? "key" : "keys"],
    [formatNumber(incidents), incidents === 1 ? "incident" : "incidents"],
    [scored ? percent(alarms / scored) : "–", `alarmed${target}`],
  ];
  byId("totals").append(...tiles.map(([value, name]) =>
    html("div", {}, html("dt", { class: "quiet" }, name), html("dd", {}, value))));
  const dated = report.keys.filter((key) => key.clock === "seconds" && key.marks.length);
  const times = dated.flatMap((key) => [key.first, key.last]).sort((a, b) => a - b);
  byId("span").textContent = [
    dated.length && `${formatSpan(times[0], times.at(-1), dated[0])} (${report.zone})`,
    uncharted && `${plural(uncharted, "window")} of further keys are counted but not charted`,
    !windows && "There were no windows to score.",
  ].filter(Boolean).join(" · ");
}

const byName = new Intl.Collator(undefined, { numeric: true }).compare;
const ORDERS = {
  surprise: (a, b) => a.lowest - b.lowest || b.alarms - a.alarms,
  alarms: (a, b) => b.alarms - a.alarms || a.lowest - b.lowest,
  name: (a, b) => byName(a.key, b.key),
};

// A row of a list. Choosing it leaves the list in place, and so keeps its focus and scrolling.
function choice(isChosen, choose, ...children) {
  const button = html("button", { type: "button", "aria-current": isChosen }, ...children);
  button.onclick = () => {
    for (const other of button.parentNode.children) other.ariaCurrent = other === button;
    choose();
  };
  return button;
}

function showKeys() {
  const sought = byId("search").value.trim().toLowerCase();
  const found = report.keys.filter((key) => key.key.toLowerCase().includes(sought));
  found.sort(ORDERS[byId("order").value]);
  byId("keys").replaceChildren(...found.slice(0, view.keysShown).map((key) => {
    const state = key.scored ? plural(key.incident_count, "incident") : "warming up";
    const name = html("strong", { title: key.key }, key.key);
    return choice(key === view.key, () => chooseKey(key), name, html("span", { class: "quiet" }, state));
  }));
  if (!found.length) byId("keys").append(html("p", { class: "quiet" }, "No key matches."));
  byId("more").hidden = found.length <= view.keysShown;
  byId("more").textContent = `Show more (${formatNumber(found.length - view.keysShown)} left)`;
}

function chooseKey(key) {
  Object.assign(view, { key, zoom: null });
  byId("key").textContent = key.key;
  const rate = key.scored ? ` (${percent(key.alarms / key.scored)})` : "";
  byId("key-facts").textContent = [
    `${formatNumber(key.scored)} of ${plural(key.windows, "window")} scored`,
    plural(key.alarms, "alarm") + rate,
    `detector ${key.detector}`,
    key.message,
  ].filter(Boolean).join(" · ");
  chooseIncident(key.incidents[0]);
  showIncidents();
  showHistogram();
}

function chooseIncident(incident) {
  view.incident = incident;
  const feature = [...Array(64).keys()].find((i) => featureName(i) === incident?.feature);
  view.axes = feature > 1 ? [0, feature] : [0, 1];
  showTimelines();
  showPattern();
}

function showIncidents() {
  const { incidents, incident_count: total } = view.key;
  const some = incidents.length < total ? `${incidents.length} of ${formatNumber(total)}, the` : "The";
  byId("incidents-note").textContent = total
    ? `${some} most unusual first. Choose one to see its pattern.`
    : "None for this key.";
  byId("incidents").replaceChildren(...incidents.map((incident) => {
    const { start, end, windows, p_value: p, cause, summary, outcome } = incident;
    const facts = [p !== null && formatP(p), windows > 1 && plural(windows, "alarm"), outcome];
    return choice(
      incident === view.incident,
      () => chooseIncident(incident),
      html("strong", {}, formatSpan(start, end)),
      html("span", { class: "cause" }, cause),
      html("span", { class: "summary" }, summary),
      html("span", { class: "quiet" }, facts.filter(Boolean).join(" · ")),
    );
  }));
}

function showTimelines() {
  const { key, zoom } = view;
  const marks = key.marks.filter(({ time }) => !zoom || (time >= zoom[0] && time <= zoom[1]));
  const range = padded(extent(marks.map((mark) => mark.time)), 0.008);
  const axis = key.clock === "seconds"
    ? { range, ticks: (count) => timeTicks(range, count) }
    : numberAxis(range, null, 1);
  byId("unzoom").hidden = !zoom;
  byId("counts-part").hidden = key.kind === "density";
  showControlChart(marks, axis);
  showCounts(marks, axis);
}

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
  const thinned = stride > 1 ? ` Each mark is the most unusual of ${formatNumber(stride)} windows.` : "";
  byId("control-note").textContent =
    `Each window's p-value; those above the limit alarm.${thinned} Drag to zoom.`;
  const chart = new Chart(byId("control"), "p-values over time", 200, timeAxis, { range: [0, top], warp, ticks });
  const warming = scored.length ? marks.slice(0, marks.indexOf(scored[0])) : marks;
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

function drawSeries(chart, marks, valueOf) {
  const points = (test) => marks
    .filter((mark) => valueOf(mark) !== null && test(mark))
    .map((mark) => [mark.time, valueOf(mark)]);
  if (view.incident) chart.shade(view.incident.start, view.incident.end, "episode");
  chart.path(points(() => true), "line");
  if (marks.length <= 150) chart.dots(points((mark) => !mark.alarm), 2, "dot");
  chart.dots(points((mark) => mark.alarm), 3.4, "alarm");
  chart.dots(points((mark) => mark.time === view.incident?.time), 7, "chosen");
  if (marks.length) followPointer(chart, marks);
}

function describe({ time, p, n, low, high, alarm }) {
  const band = low === null || high === null ? "" : `, expected ${formatNumber(low, 4)} to ${formatNumber(high, 4)}`;
  const verdict = p === null ? "warming up" : formatP(p) + (alarm ? ", alarm" : "");
  return `${formatTime(time)}\n${verdict}\ncount ${formatNumber(n)}${band}`;
}

// Hovering describes a window, dragging zooms, and a click chooses the incident under the pointer.
function followPointer(chart, marks) {
  const [tip, { root, top, bottom }] = [byId("tip"), chart];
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
    Object.assign(tip, { hidden: false, textContent: describe(mark) });
    tip.style.left = `${Math.min(event.clientX + 14, innerWidth - tip.offsetWidth - 20)}px`;
    tip.style.top = `${event.clientY + 14}px`;
  };
  root.onpointerleave = () => {
    [anchor, tip.hidden] = [null, true];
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

function showPattern() {
  const { key, incident } = view;
  const odd = incident?.picture?.rows ?? [];
  const normal = key.normal.map((picture) => picture.rows);
  const width = (odd[0] ?? normal[0]?.[0] ?? []).length;
  const backdrop = `${plural(normal.length, "normal window")} in blue`;
  const sampled = incident?.picture?.n > odd.length ? ` (${odd.length} of its points)` : "";
  byId("pattern-note").textContent =
    odd.length ? `${formatTime(incident.time)} in red${sampled}, over ${backdrop}.`
    : incident?.picture ? `${formatTime(incident.time)} had no points; ${backdrop}.`
    : incident ? `No pattern was kept for this incident; ${backdrop}.`
    : `${backdrop}.`;
  byId("axes").hidden = key.kind !== "points" || width <= 2;
  ["x-feature", "y-feature"].forEach((id, axis) => {
    byId(id).replaceChildren(...Array.from({ length: width }, (_, i) => new Option(featureName(i), i)));
    byId(id).value = view.axes[axis];
  });
  if (!width) byId("pattern").replaceChildren();
  else if (key.kind !== "points" && width > 1) drawProfiles(normal.flat(), odd, width);
  else if (width === 1) drawStrips(normal, odd);
  else drawScatter(normal.flat(), odd);
}

const patternChart = (xAxis, yAxis) =>
  new Chart(byId("pattern"), "The alarming pattern over normal ones", 270, xAxis, yAxis);
const valueAxis = (values, title) => numberAxis(padded(extent(values), 0.04), title);

function drawScatter(normal, odd) {
  const axisOf = (i) => valueAxis([...normal, ...odd].map((row) => row[i]), featureName(i));
  const chart = patternChart(...view.axes.map(axisOf));
  const project = (rows) => rows.map((row) => view.axes.map((i) => row[i]));
  chart.dots(project(normal), ...(normal.length > 500 ? [1.8, "normal dense"] : [3, "normal"]));
  chart.dots(project(odd), odd.length > 100 ? 2 : 3.2, "odd");
}

// With one feature, each window gets a row of its own.
function drawStrips(normal, odd) {
  const top = normal.length * 1.15 + 1;
  const rows = { range: [-1, top + 1], ticks: () => (odd.length ? [[top, "alarm"]] : []) };
  const chart = patternChart(valueAxis([...normal.flat(2), ...odd.flat()], featureName(0)), rows);
  normal.forEach((window, row) => chart.dots(window.map(([value]) => [value, row]), 3, "normal"));
  chart.dots(odd.map(([value]) => [value, top]), 3.6, "odd");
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

function showHistogram() {
  const { histogram, scored } = view.key;
  const counts = numberAxis([0, Math.max(1, ...histogram) * 1.08], null, 1);
  const chart = new Chart(byId("histogram"), "Histogram of p-values", 250, numberAxis([0, 1]), counts);
  histogram.forEach((count, bin) => {
    const bar = chart.bar(bin / histogram.length, (bin + 1) / histogram.length, count, "bar");
    bar.append(svg("title", {}, plural(count, "window")));
  });
  chart.level(scored / histogram.length, "target");
}

function start() {
  showTotals();
  byId("navigation").hidden = report.keys.length < 2;
  byId("columns").classList.toggle("few-keys", report.keys.length < 8);
  byId("detail").hidden = !report.keys.length;
  if (!report.keys.length) return;
  chooseKey([...report.keys].sort(ORDERS.surprise)[0]);
  showKeys();
  byId("search").oninput = byId("order").onchange = showKeys;
  byId("more").onclick = () => {
    view.keysShown += KEYS_AT_A_TIME;
    showKeys();
  };
  byId("unzoom").onclick = () => zoomTo(null);
  byId("axes").onchange = () => {
    view.axes = [Number(byId("x-feature").value), Number(byId("y-feature").value)];
    showPattern();
  };
  addEventListener("resize", () => {
    showTimelines();
    showPattern();
    showHistogram();
  });
}

start();
