// One key: its facts, its incidents and its histogram.

// A row of a list. Choosing it leaves the list in place, and so keeps its focus and scrolling.
function choice(isChosen, choose, ...children) {
  const button = html("button", { type: "button", "aria-current": isChosen }, ...children);
  button.onclick = () => {
    for (const other of button.parentNode.children) other.ariaCurrent = other === button;
    choose();
  };
  return button;
}

function chooseKey(key, incident = key.incidents[0]) {
  Object.assign(view, { key, zoom: null });
  byId("key").textContent = key.key;
  const rate = key.scored ? ` (${percent(key.alarms / key.scored)})` : "";
  byId("key-facts").textContent = [
    `${formatNumber(key.scored)} of ${plural(key.windows, "window")} scored`,
    plural(key.alarms, "alarm") + rate,
    key.muted && `${formatNumber(key.muted)} muted`,
    key.partial && `${formatNumber(key.partial)} partial`,
    `detector ${key.detector}`,
    key.message,
  ].filter(Boolean).join(" · ");
  chooseIncident(incident);
  showIncidents();
  const [list, chosen] = [byId("incidents"), byId("incidents").querySelector("[aria-current=true]")];
  list.scrollTop = chosen ? chosen.offsetTop : 0;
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
    const { start, end, cause, summary } = incident;
    return choice(
      incident === view.incident,
      () => chooseIncident(incident),
      html("strong", {}, formatSpan(start, end)),
      html("span", { class: "cause" }, cause),
      html("span", { class: "summary" }, summary),
      html("span", { class: "quiet" }, incidentFacts(incident)),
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
