// The report's data, what is chosen of it, and the wording that all the parts share.

const report = JSON.parse(document.getElementById("data").textContent);
const byId = (id) => document.getElementById(id);
const KEYS_AT_A_TIME = 100;
const FEATURES_AT_FIRST = 4;
const view = {
  key: null, // with none, the fleet is shown
  incident: null,
  zoom: null, // a range of times
  axes: [0, 1], // the pattern's features
  close: false, // whether the pattern is zoomed to its region
  keysShown: KEYS_AT_A_TIME,
  allFeatures: false,
};

const plural = (n, noun) => `${formatNumber(n)} ${noun}${n === 1 ? "" : "s"}`;
const percent = (share) => `${formatNumber(100 * share, 2)}%`;
const formatP = (p) => (p < 1e-300 ? "p < 1e-300" : `p = ${formatNumber(p, 2)}`);
const surprise = (p) => -Math.log10(Math.max(p, 1e-300));
const featureName = (i) => report.features[i] ?? `feature ${i + 1}`;
const featureNamed = (name) => [...Array(64).keys()].find((i) => featureName(i) === name);
const numberAxis = (range, title, smallestStep) => (
  { range, title, ticks: (count) => numberTicks(range, count, smallestStep) }
);

for (const key of report.keys) {
  key.marks = key.marks.map(([time, p, n, expected, low, high]) => (
    { time, p, n, expected, low, high, alarm: p !== null && p < key.alpha }
  ));
  key.daily = key.marks.every((mark) => mark.time % DAY === 0);
  key.lowest = key.marks.reduce((lowest, mark) => Math.min(lowest, mark.p ?? 2), 2);
}

const keysByName = new Map(report.keys.map((key) => [key.key, key]));
const isSought = (name) => name.toLowerCase().includes(byId("search").value.trim().toLowerCase());
const byRank = (a, b) => (a.p_value ?? 0) - (b.p_value ?? 0);
const INCIDENT_FIELDS = "key id start end time windows p_value cause feature summary outcome".split(" ");

// The fleet keeps more of a key's incidents than the key does, though without their patterns.
for (const group of report.fleet?.groups ?? []) {
  group.incidents = group.incidents.map((values) => {
    const listed = Object.fromEntries(INCIDENT_FIELDS.map((name, i) => [name, values[i]]));
    const key = keysByName.get(listed.key);
    const own = key?.incidents.find(({ id }) => id === listed.id);
    if (own) return Object.assign(own, { key: listed.key });
    key?.incidents.push(Object.assign(listed, { view: key.view ?? key.incidents[0]?.view }));
    return listed;
  }).sort(byRank);
}
for (const key of report.keys) key.incidents.sort(byRank);

function incidentFacts({ p_value: p, windows, outcome }) {
  return [p !== null && formatP(p), windows > 1 && plural(windows, "alarm"), outcome].filter(Boolean).join(" · ");
}

function formatTime(time, key = view.key) {
  if (key.clock !== "seconds") return `${key.clock === "frames" ? "Frame" : "Window"} ${time}`;
  return key.daily ? formatDay(time) : `${formatDay(time)} ${formatClock(time)}`;
}

const formatSpan = (start, end, key) =>
  formatTime(start, key) + (end > start ? ` to ${formatTime(end, key)}` : "");
