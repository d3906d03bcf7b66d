// Scales, axes and marks in SVG. Text only ever enters the page as text nodes.
"use strict";

const MARGIN = { left: 56, right: 14, top: 12, bottom: 24 };
const DAY = 86400;
const MONTHS = "Jan Feb Mar Apr May Jun Jul Aug Sep Oct Nov Dec".split(" ");

function fill(node, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  node.append(...children);
  return node;
}

const html = (tag, attributes, ...children) =>
  fill(document.createElement(tag), attributes, children);
const svg = (tag, attributes, ...children) =>
  fill(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);

function formatNumber(value, digits = 8) {
  const size = Math.abs(value);
  if (size >= 1e15 || (size > 0 && size < 1e-4)) return value.toExponential(1);
  const rounding = Number.isInteger(value) ? {} : { maximumSignificantDigits: digits };
  return value.toLocaleString("en-US", rounding).replace("-", "−");
}

// Times are wall-clock seconds, so that every reader sees the same dates wherever they are.
function formatDay(seconds, withYear = true) {
  const date = new Date(seconds * 1000);
  const year = withYear ? ` ${date.getUTCFullYear()}` : "";
  return `${date.getUTCDate()} ${MONTHS[date.getUTCMonth()]}${year}`;
}

function formatClock(seconds) {
  const clock = new Date(Math.round(seconds * 1000)).toISOString().split("T")[1];
  return clock.replace(/(:00)?\.000Z|Z/, "");
}

function extent(values) {
  const low = values.reduce((a, b) => Math.min(a, b), Infinity);
  const high = values.reduce((a, b) => Math.max(a, b), -Infinity);
  if (low < high) return [low, high];
  const room = Math.max(1, Math.abs(low) * 1e-9);
  return values.length ? [low - room, low + room] : [0, 1];
}

const padded = ([low, high], share) => [low - (high - low) * share, high + (high - low) * share];

function multiples([low, high], step, label) {
  const first = Math.ceil(low / step);
  const length = Math.min(Math.floor(high / step) - first + 1, 50);
  return Array.from({ length }, (_, i) => (first + i) * step + 0).map((at) => [at, label(at)]);
}

// Ticks are [value, label] pairs.
function numberTicks(range, count, smallestStep = 0) {
  const rough = Math.max((range[1] - range[0]) / count, smallestStep);
  const unit = 10 ** Math.floor(Math.log10(rough));
  const step = unit * [1, 2, 5, 10].find((factor) => factor * unit >= rough * 0.999);
  const compact = (at) => at.toLocaleString("en-US", { notation: "compact", maximumFractionDigits: 3 });
  return multiples(range, step, step >= 1e5 && step < 1e14 ? compact : formatNumber);
}

function timeTicks(range, count) {
  const rough = (range[1] - range[0]) / count;
  const steps = [0.01, 0.1, 1, 5, 15, 60, 300, 900, 3600, 10800, 21600, DAY, 2 * DAY, 7 * DAY, 14 * DAY];
  const step = steps.find((candidate) => candidate >= rough);
  if (step) return multiples(range, step, (at) => (at % DAY ? formatClock(at) : formatDay(at, false)));
  const months = [1, 2, 3, 6, 12, 24, 60, 120, 240, 600, 1200].find((n) => n * 31 * DAY >= rough);
  const [low, high] = range.map((seconds) => seconds / (30.436875 * DAY));
  const label = (month) => (month % 12 ? MONTHS.at(month % 12) : String(1970 + month / 12));
  return multiples([low - 1, high + 1], months ?? 12000, label)
    .map(([month, name]) => [Date.UTC(1970, month) / 1000, name])
    .filter(([at]) => at >= range[0] && at <= range[1]);
}

class Chart {
  // An axis is { range, ticks(count), title, warp, margin }; the last three are optional.
  constructor(container, description, height, xAxis, yAxis, width = Math.max(container.clientWidth, 240)) {
    const [marginX, marginY] = Chart.margins(xAxis.title, yAxis.title);
    this.left = yAxis.margin ?? marginX - MARGIN.right;
    this.right = width - MARGIN.right;
    this.top = MARGIN.top;
    this.bottom = height - marginY + MARGIN.top;
    [this.xRange, this.yRange] = [xAxis.range, yAxis.range];
    this.x = Chart.scale(xAxis, this.left, this.right);
    this.y = Chart.scale(yAxis, this.bottom, this.top);
    const viewBox = `0 0 ${width} ${height}`;
    this.root = svg("svg", { width, height, viewBox, role: "img", "aria-label": description });
    this.backdrop = this.add("g", {});
    container.replaceChildren(this.root);
    for (const [at, label] of yAxis.ticks((this.bottom - this.top) / 32)) {
      this.level(at, "grid");
      this.text(this.left - 8, this.y(at) + 4, label, "end");
    }
    for (const [at, label] of xAxis.ticks((this.right - this.left) / 70)) {
      const x = this.x(at);
      this.add("line", { x1: x, x2: x, y1: this.bottom, y2: this.bottom + 4, class: "grid tick" });
      this.text(x, this.bottom + 17, label);
    }
    if (xAxis.title) this.text((this.left + this.right) / 2, height - 4, xAxis.title);
    if (yAxis.title) {
      this.text(-(this.top + this.bottom) / 2, 11, yAxis.title).setAttribute("transform", "rotate(-90)");
    }
  }

  // The width and the height that lie outside the plot.
  static margins(hasXTitle, hasYTitle) {
    return [MARGIN.left + MARGIN.right + (hasYTitle ? 12 : 0), MARGIN.top + MARGIN.bottom + (hasXTitle ? 16 : 0)];
  }

  static scale({ range, warp = (value) => value }, from, to) {
    const [low, high] = range.map(warp);
    return (value) => from + ((warp(value) - low) / (high - low)) * (to - from);
  }

  add(tag, attributes, ...children) {
    return this.root.appendChild(svg(tag, attributes, ...children));
  }

  // A group that is cut off at the plot's edges.
  layer(parent = this.root) {
    const box = { x: this.left, y: this.top, width: this.right - this.left, height: this.bottom - this.top };
    return parent.appendChild(svg("svg", { ...box, viewBox: Object.values(box).join(" ") }));
  }

  holds(x, y) {
    return x >= this.xRange[0] && x <= this.xRange[1] && y >= this.yRange[0] && y <= this.yRange[1];
  }

  text(x, y, content, anchor = "middle", style = "") {
    return this.add("text", { x, y, "text-anchor": anchor, class: style }, content);
  }

  level(value, style) {
    const y = this.y(value);
    this.add("line", { x1: this.left, x2: this.right, y1: y, y2: y, class: style });
  }

  // Shades from one x to another, behind everything else.
  shade(from, to, style) {
    const x = Math.max(this.x(from) - 2, this.left);
    const width = Math.min(this.x(to) + 2, this.right) - x;
    const box = { x, width, y: this.top, height: this.bottom - this.top, class: style };
    if (width > 0) this.backdrop.append(svg("rect", box));
    return width;
  }

  path(points, style) {
    const pixels = points.map(([x, y]) => `${this.x(x).toFixed(1)},${this.y(y).toFixed(1)}`);
    if (points.length) this.add("path", { d: `M${pixels.join("L")}`, class: style });
  }

  dots(points, radius, style) {
    for (const [x, y] of points) {
      this.add("circle", { cx: this.x(x).toFixed(1), cy: this.y(y).toFixed(1), r: radius, class: style });
    }
  }

  bar(from, to, value, style) {
    const [x, y] = [this.x(from) + 1, this.y(value)];
    const width = Math.max(this.x(to) - x - 1, 1);
    return this.add("rect", { x, y, width, height: this.bottom - y, class: style });
  }
}

