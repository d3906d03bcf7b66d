// The heat map of keys by time.

// In the order of `Level` in heatmap.py.
const LEVELS = [
  { style: null, name: "no window" },
  { style: "warming", name: "warming up" },
  { style: "usual", name: "normal" },
  { style: "partial", name: "partial" },
  { style: "muted", name: "muted" },
  { style: "weak", name: "alarm" },
  { style: "strong", name: "alarm, p < 1e-4" },
  { style: "extreme", name: "alarm, p < 1e-8" },
];
const FIRST_ALARM_LEVEL = 5;
const HEAT = { height: 360, mostRows: 120, namedRow: 12, tallestRow: 30, narrowestCell: 2.5 };
const heat = report.fleet?.heat;
let pointed = { row: 0, column: 0 }; // the cell that the pointer or the keyboard is on

const legend = (levels) => levels.map(({ style, name }) => html("span", {}, html("i", { class: style }), name));

for (const [name, runs] of heat?.rows ?? []) {
  const levels = (keysByName.get(name).levels = new Uint8Array(heat.columns));
  let at = 0;
  for (const [, letter, length] of runs.matchAll(/([a-h])(\d+)/g)) {
    levels.fill("abcdefgh".indexOf(letter), at, (at += Number(length)));
  }
}

// The fleet's times are written as those of its keys are.
const fleetClock = {
  clock: report.fleet?.clock,
  daily: report.keys.every((key) => key.clock !== "seconds" || key.daily),
};

// The keys, with as many to a row and as many columns to a cell as it takes to fit.
class Cells {
  constructor(keys, pixels) {
    this.keys = keys;
    this.keysInRow = Math.ceil(keys.length / HEAT.mostRows);
    this.columnsInCell = Math.ceil((heat.columns * HEAT.narrowestCell) / pixels);
    this.rows = Math.ceil(keys.length / this.keysInRow);
    this.columns = Math.ceil(heat.columns / this.columnsInCell);
    this.levels = Array.from({ length: this.rows }, () => new Uint8Array(this.columns));
    this.alarming = new Array(this.columns).fill(0);
    keys.forEach((key, place) => {
      const row = this.levels[Math.floor(place / this.keysInRow)];
      for (let column = 0; column < this.columns; column++) {
        const level = this.levelOf(key, column);
        row[column] = Math.max(row[column], level);
        this.alarming[column] += level >= FIRST_ALARM_LEVEL;
      }
    });
  }

  levelOf(key, column) {
    const end = Math.min((column + 1) * this.columnsInCell, heat.columns);
    let level = 0;
    for (let i = column * this.columnsInCell; i < end; i++) level = Math.max(level, key.levels[i]);
    return level;
  }

  // When this column begins.
  time(column) {
    return heat.start + Math.min(column * this.columnsInCell, heat.columns) * heat.width;
  }

  // The key that gives a cell its colour, and that key's incident there.
  at({ row, column }) {
    const level = this.levels[row][column];
    const key = this.keys.slice(row * this.keysInRow).find((each) => this.levelOf(each, column) === level);
    const [from, to] = [this.time(column), this.time(column + 1)];
    const overlaps = ({ start, end }) => start < to && (end >= from || end + heat.step > from);
    return { key, level, from, to, incident: level >= FIRST_ALARM_LEVEL ? key.incidents.find(overlaps) : undefined };
  }
}

function showHeatMap() {
  const found = foundKeys();
  const keys = found.filter((key) => key.levels);
  for (const id of ["heat", "heat-legend"]) byId(id).hidden = !keys.length;
  byId("alarming").hidden = keys.length * HEAT.namedRow <= HEAT.height;
  const elsewhere = found.length - keys.length;
  const left = elsewhere ? ` Left out, with times of another kind: ${plural(elsewhere, "key")}.` : "";
  byId("heat-note").textContent = found.length ? left : "No key matches.";
  if (!keys.length) return;
  const width = Math.max(byId("heat").clientWidth, 240);
  const longest = report.keys.reduce((most, key) => Math.max(most, key.key.length), 0);
  const margin = Math.min(Math.max(longest * 7 + 12, 44), width / 4, 180);
  const cells = new Cells(keys, width - margin - MARGIN.right);
  const timeAxis = axisOfTime([cells.time(0), cells.time(cells.columns)], fleetClock.clock);
  const pooled = cells.keysInRow > 1 ? `A row holds ${cells.keysInRow} keys; find keys by name to see fewer. ` : "";
  byId("heat-note").textContent =
    `${pooled}Each cell shows its most notable window. Choose one to open its key.${left}`;
  const height = Math.min(cells.rows * HEAT.tallestRow, HEAT.height) + Chart.margins()[1];
  const rowAxis = { range: [cells.rows, 0], ticks: () => [], margin };
  byId("fleet").classList.toggle("many-keys", !byId("alarming").hidden);
  const chart = new Chart(byId("heat"), "Keys by time", height, timeAxis, rowAxis);
  drawCells(chart, cells);
  nameRows(chart, cells);
  followCells(chart, cells);
  if (!byId("alarming").hidden) showAlarming(cells, timeAxis, margin);
}

function drawCells(chart, cells) {
  const outlines = LEVELS.map(() => []);
  const rowHeight = chart.y(1) - chart.y(0);
  const xs = Array.from({ length: cells.columns + 1 }, (_, column) => chart.x(cells.time(column)).toFixed(1));
  cells.levels.forEach((levels, row) => {
    const [top, bottom] = [chart.y(row), chart.y(row + 1) - (rowHeight >= 8)].map((y) => y.toFixed(1));
    for (let from = 0, to = 1; from < levels.length; to++) {
      if (levels[to] === levels[from]) continue;
      outlines[levels[from]].push(`M${xs[from]},${top}H${xs[to]}V${bottom}H${xs[from]}Z`);
      from = to;
    }
  });
  const shown = LEVELS.filter(({ style }, level) => style && outlines[level].length);
  for (const each of shown) chart.add("path", { d: outlines[LEVELS.indexOf(each)].join(""), class: `cells ${each.style}` });
  byId("heat-legend").replaceChildren(...legend(shown));
}

// Where rows are too thin for a name each, some are named.
function nameRows(chart, cells) {
  const rowHeight = chart.y(1) - chart.y(0);
  const every = rowHeight >= HEAT.namedRow - 0.01 ? 1 : Math.ceil((2 * HEAT.namedRow) / rowHeight);
  for (let row = 0; row < cells.rows; row += every) {
    const letters = [...cells.keys[row * cells.keysInRow].key];
    const label = chart.text(chart.left - 6, chart.y(row + 0.5) + 4, letters.join(""), "end", every > 1 ? "" : "name");
    // Keys tend to differ at one end or the other, so the middle goes.
    for (let half = Math.min(letters.length >> 1, 20); half && label.getComputedTextLength() > chart.left - 6; half--) {
      label.textContent = [...letters.slice(0, half - 1), "…", ...letters.slice(-half)].join("");
    }
  }
}

function showAlarming(cells, timeAxis, margin) {
  const counts = { ...numberAxis([0, Math.max(1, ...cells.alarming) * 1.05], null, 1), margin };
  const chart = new Chart(byId("alarming"), "Keys that alarm", 90, { ...timeAxis, ticks: () => [] }, {
    ...counts, ticks: () => counts.ticks(3),
  });
  const steps = cells.alarming.flatMap((count, column) => [[cells.time(column), count], [cells.time(column + 1), count]]);
  chart.path([[cells.time(0), 0], ...steps, [cells.time(cells.columns), 0]], "bar");
  chart.text(chart.left, chart.bottom + 14, "Above: how many keys alarm", "start");
}

// The times of the first and the last window in a cell, which may be narrower than one.
function windowsIn({ key, level, from, to }) {
  if (key.stride === 1 && level) {
    const times = key.marks.map(({ time }) => time).filter((time) => time < to);
    if (times.length) return [times.find((time) => time >= from) ?? times.at(-1), times.at(-1)];
  }
  const step = heat.step || heat.width;
  const [first, next] = [from, to].map((time) => key.first + Math.ceil((time - key.first) / step - 1e-6) * step);
  return [Math.min(first, next - step), next - step].map((time) => Number(time.toPrecision(15)));
}

function describeCell(cell) {
  const { key, level, incident } = cell;
  const when = formatSpan(...(incident ? [incident.start, incident.end] : windowsIn(cell)), key);
  return [key.key, `${when}: ${LEVELS[level].name}`, incident?.summary].filter(Boolean).join("\n");
}

// The pointer and the arrow keys describe a cell; a click and Enter open its key.
function followCells(chart, cells) {
  const frame = chart.add("rect", { class: "pointed" });
  const within = (value, count) => Math.max(0, Math.min(Math.floor(value), count - 1));
  const pointAt = (row, column) => {
    pointed = { row: within(row, cells.rows), column: within(column, cells.columns) };
    const [x, y] = [chart.x(cells.time(pointed.column)), chart.y(pointed.row)];
    const [right, bottom] = [chart.x(cells.time(pointed.column + 1)), chart.y(pointed.row + 1)];
    fill(frame, { x: x - 1, y: y - 1, width: right - x + 2, height: bottom - y + 2 }, []);
    const box = chart.root.getBoundingClientRect();
    showTip(describeCell(cells.at(pointed)), box.left + right, box.top + bottom);
  };
  const pointWith = ({ clientX, clientY }) => {
    const box = chart.root.getBoundingClientRect();
    const across = (clientX - box.left - chart.left) / (chart.x(cells.time(1)) - chart.left);
    const row = within((clientY - box.top - chart.top) / (chart.y(1) - chart.top), cells.rows);
    // An alarm may be only three pixels wide, so one that is all but under the pointer counts.
    const reach = cells.columns > (chart.right - chart.left) / 8 ? [0, -1, 1] : [0];
    const near = reach.map((away) => within(across + away, cells.columns));
    const levels = near.map((column) => Math.max(cells.levels[row][column], FIRST_ALARM_LEVEL - 1));
    pointAt(row, near[levels.indexOf(Math.max(...levels))]);
  };
  const open = () => {
    const { key, incident } = cells.at(pointed);
    openKey(key, incident);
  };
  chart.root.onpointermove = pointWith;
  chart.root.onclick = (event) => {
    pointWith(event);
    open();
  };
  chart.root.onpointerleave = byId("heat").onblur = () => {
    byId("tip").hidden = true;
    frame.setAttribute("width", 0);
  };
  byId("heat").onkeydown = (event) => {
    const moves = { ArrowUp: [-1, 0], ArrowDown: [1, 0], ArrowLeft: [0, -1], ArrowRight: [0, 1], Enter: [0, 0] };
    if (!moves[event.key] || event.altKey) return;
    event.preventDefault();
    const [down, across] = moves[event.key].map((move) => move * (event.shiftKey ? 10 : 1));
    const columnsInWindow = Math.max(Math.round(heat.step / (heat.width * cells.columnsInCell)), 1);
    pointAt(pointed.row + down, pointed.column + across * columnsInWindow);
    if (event.key === "Enter") open();
  };
}
