// The page: its totals, the list of keys, and the way between the fleet and one key.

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
    uncharted && `${plural(uncharted, "window")} of further keys are counted, and their incidents listed, but not charted`,
    !windows && "There were no windows to score.",
  ].filter(Boolean).join(" · ");
}

const byName = new Intl.Collator(undefined, { numeric: true }).compare;
const ORDERS = {
  surprise: (a, b) => a.lowest - b.lowest || b.alarms - a.alarms,
  alarms: (a, b) => b.alarms - a.alarms || a.lowest - b.lowest,
  name: (a, b) => byName(a.key, b.key),
};

function foundKeys() {
  return report.keys.filter((key) => isSought(key.key)).sort(ORDERS[byId("order").value]);
}

function showKeys() {
  const found = foundKeys();
  byId("keys").replaceChildren(...found.slice(0, view.keysShown).map((key) => {
    const state = key.scored ? plural(key.incident_count, "incident")
      : key.muted === key.windows ? "muted" : "warming up";
    const name = html("strong", { title: key.key }, key.key);
    const button = html("button", { type: "button" }, name, html("span", { class: "quiet" }, state));
    return Object.assign(button, { key, onclick: () => openKey(key) });
  }));
  if (!found.length) byId("keys").append(html("p", { class: "quiet" }, "No key matches."));
  byId("more").hidden = found.length <= view.keysShown;
  byId("more").textContent = `Show more (${formatNumber(found.length - view.keysShown)} left)`;
  markCurrent();
}

function markCurrent() {
  for (const button of byId("keys").children) button.ariaCurrent = button.key === view.key;
  byId("all-keys").ariaCurrent = !view.key;
}

// Shows a key, or with none the fleet.
function display(key, incident) {
  byId("fleet").hidden = Boolean(key);
  byId("detail").hidden = !key;
  byId("tip").hidden = true;
  view.key = key;
  markCurrent();
  if (key) chooseKey(key, incident);
  else showHeatMap();
}

// A notebook shows the page in a frame, and its history is the notebook's own.
const hasHistory = window.top === window;
let departure = null; // the focus and the scrolling with which the fleet was left

function openKey(key, incident) {
  const fromFleet = !view.key;
  if (fromFleet) departure = { focus: document.activeElement, top: scrollY };
  display(key, incident);
  const state = { key: key.key, incident: view.incident?.id };
  if (hasHistory) history[fromFleet ? "pushState" : "replaceState"](state, "");
  if (!fromFleet) return;
  if (!byId("navigation").contains(document.activeElement)) byId("back").focus({ preventScroll: true });
  scrollTo(0, 0);
  const { top } = byId("detail").getBoundingClientRect();
  if (top > innerHeight / 3) scrollTo(0, top - 8);
}

function openFleet() {
  if (!view.key) return;
  if (hasHistory && history.state) return history.back();
  returnToFleet();
}

function returnToFleet() {
  display(null);
  departure?.focus.focus({ preventScroll: true });
  scrollTo(0, departure?.top ?? 0);
}

function followHistory() {
  const key = keysByName.get(history.state?.key);
  if (key) display(key, key.incidents.find(({ id }) => id === history.state.incident));
  else returnToFleet();
}

function startFleet() {
  // The list comes first, since the charts take the width that it leaves.
  showKeys();
  showGroups();
  if (hasHistory) history.scrollRestoration = "manual";
  followHistory();
  onpopstate = followHistory;
  byId("all-keys").onclick = byId("back").onclick = openFleet;
  addEventListener("keydown", (event) => {
    if (event.key === "Escape" && event.target !== byId("search")) openFleet();
  });
  byId("search").oninput = byId("order").onchange = () => {
    showKeys();
    showGroups();
    if (!view.key) showHeatMap();
  };
  byId("group-order").onchange = showGroups;
  byId("more").onclick = () => {
    view.keysShown += KEYS_AT_A_TIME;
    showKeys();
  };
}

function start() {
  showTotals();
  byId("navigation").hidden = byId("back").hidden = !report.fleet;
  byId("columns").classList.toggle("few-keys", report.keys.length < 8);
  if (!report.keys.length) return;
  if (report.fleet) startFleet();
  else display(report.keys[0]);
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
  let width = byId("views").clientWidth;
  new ResizeObserver(() => requestAnimationFrame(() => {
    if (width === byId("views").clientWidth) return;
    width = byId("views").clientWidth;
    if (!view.key) return showHeatMap();
    showTimelines();
    showPattern();
    showHistogram();
  })).observe(byId("views"));
}

start();
