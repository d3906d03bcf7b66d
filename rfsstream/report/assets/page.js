// The page: its totals, the lists of keys and incidents, and the histogram.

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
  const usual = ((incident ?? view.key).view && report.map.axes) || [0, 1];
  const feature = featureNamed(incident?.feature) ?? usual[0];
  const axes = usual.includes(feature) || (incident.finding && incident.view) ? usual : [usual[0], feature];
  Object.assign(view, { incident, axes, close: false });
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

function showHistogram() {
  const { histogram, scored } = view.key;
  const counts = numberAxis([0, Math.max(1, ...histogram) * 1.08], null, 1);
  const chart = new Chart(byId("histogram"), "Histogram of p-values", 170, numberAxis([0, 1]), counts);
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
  // The list comes first, since the charts take the width that it leaves.
  view.key = [...report.keys].sort(ORDERS.surprise)[0];
  showKeys();
  let width = byId("detail").clientWidth;
  chooseKey(view.key);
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
  byId("close").onclick = () => {
    view.close = !view.close;
    showPattern();
  };
  byId("all-features").onclick = () => {
    view.allFeatures = true;
    showTimelines();
  };
  // A scroll bar that comes or goes changes the width too, with no event from the window.
  new ResizeObserver(() => requestAnimationFrame(() => {
    if (width === byId("detail").clientWidth) return;
    width = byId("detail").clientWidth;
    showTimelines();
    showPattern();
    showHistogram();
  })).observe(byId("detail"));
}

start();
