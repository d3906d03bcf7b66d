// The incidents of all keys, with those that begin together as one row.

const ROWS_AT_A_TIME = 20;
const SMALL_GROUP = 3; // is shown open
const GROUP_ORDERS = {
  surprise: (a, b) => b.surprise - a.surprise,
  keys: (a, b) => b.keys - a.keys || b.surprise - a.surprise,
  time: (a, b) => b.start - a.start,
};

// How far an incident is past the limit. Summed, many keys that alarm a little count as one that alarms a lot.
function excess({ key, p_value: p }) {
  return surprise(p ?? 0) - surprise((keysByName.get(key) ?? report.keys[0]).alpha);
}

function foundGroups() {
  return report.fleet.groups.flatMap(({ clock, incidents: all }) => {
    const incidents = all.filter(({ key }) => isSought(key));
    if (!incidents.length) return [];
    const starts = incidents.map(({ start }) => start);
    const keys = new Set(incidents.map(({ key }) => key)).size;
    const beyondChance = Math.max(keys - 1 - report.fleet.chance, 0);
    return {
      incidents,
      clock: { ...fleetClock, clock },
      keys,
      start: Math.min(...starts),
      lastStart: Math.max(...starts),
      surprise: incidents.reduce((sum, incident) => sum + excess(incident), beyondChance),
    };
  }).sort(GROUP_ORDERS[byId("group-order").value]);
}

function showGroups() {
  const { groups, chance } = report.fleet;
  const listed = groups.reduce((sum, group) => sum + group.incidents.length, 0);
  const found = foundGroups();
  byId("groups-note").textContent = [
    !found.length ? (listed ? "None for these keys." : "None.") : "Those that begin together are grouped.",
    listed < report.totals.incidents
      && `These are the ${formatNumber(listed)} most unusual of ${formatNumber(report.totals.incidents)}.`,
    found.length && chance >= 2 && `By chance alone, about ${formatNumber(Math.round(chance))} keys may alarm in each window.`,
  ].filter(Boolean).join(" ");
  byId("groups").replaceChildren();
  appendSome(byId("groups"), found, groupRow);
}

// Appends the first rows, and a button for the next ones.
function appendSome(list, items, rowOf) {
  const rows = items.slice(0, ROWS_AT_A_TIME).map(rowOf);
  const rest = items.slice(ROWS_AT_A_TIME);
  list.append(...rows);
  if (rest.length) {
    const more = html("button", { type: "button", class: "link" }, `Show more (${formatNumber(rest.length)} left)`);
    more.onclick = () => {
      more.remove();
      const [next] = appendSome(list, rest, rowOf);
      (next.querySelector("summary") ?? next).focus();
    };
    list.append(more);
  }
  return rows;
}

function groupRow({ incidents, clock, keys, start, lastStart }) {
  if (incidents.length === 1) return incidentRow(incidents[0], clock, true);
  const names = [...new Set(incidents.map(({ key }) => key))];
  const others = keys > SMALL_GROUP ? ` and ${formatNumber(keys - SMALL_GROUP)} more` : "";
  const causes = new Map();
  for (const { cause } of incidents) causes.set(cause, (causes.get(cause) ?? 0) + 1);
  const commonest = [...causes.keys()].sort((a, b) => causes.get(b) - causes.get(a));
  const mostly = causes.get(commonest[0]) > incidents.length / 2;
  const members = html("div", { class: "members" });
  const group = html("details", {}, html(
    "summary",
    { class: "row" },
    html("strong", {}, formatSpan(start, lastStart, clock)),
    html("span", { class: "summary" }, html("strong", {}, plural(keys, "key")), `: ${names.slice(0, SMALL_GROUP).join(", ")}${others}`),
    html("span", { class: "cause" }, causes.size === 1 ? commonest[0] : mostly ? `mostly ${commonest[0]}` : "several causes"),
  ), members);
  if (incidents.length > SMALL_GROUP) {
    const [{ key, summary, p_value: p }] = incidents;
    group.firstChild.append(html("span", { class: "quiet" }, `Most unusual: ${key}${p === null ? "" : `, ${formatP(p)}`} · ${summary}`));
  }
  group.ontoggle = () => members.firstChild || appendSome(members, incidents, (incident) => incidentRow(incident, clock));
  if ((group.open = incidents.length <= SMALL_GROUP)) group.ontoggle();
  return group;
}

function incidentRow(incident, clock, isAlone = false) {
  const key = keysByName.get(incident.key);
  const { start, end } = incident;
  const name = html("strong", key ? { class: "name" } : {}, incident.key);
  const when = isAlone ? end > start && `Until ${formatTime(end, clock)}` : formatSpan(start, end, clock);
  const facts = [when, incidentFacts(incident), !key && "this key is not charted"];
  const row = html(
    key ? "button" : "div",
    key ? { type: "button", class: "row" } : { class: "row", tabindex: -1 },
    isAlone ? html("strong", {}, formatTime(start, clock)) : name,
    html("span", { class: "summary" }, ...(isAlone ? [name, ": "] : []), incident.summary),
    html("span", { class: "cause" }, incident.cause),
    html("span", { class: "quiet" }, facts.filter(Boolean).join(" · ")),
  );
  if (key) row.onclick = () => openKey(key, incident);
  return row;
}
