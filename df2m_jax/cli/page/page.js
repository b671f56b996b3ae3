// Draws the chosen series. Labels enter the page as text nodes only, never as markup.
"use strict";

const byId = (id) => document.getElementById(id);
const data = JSON.parse(byId("data").textContent);
const { grid } = data;
const arrays = Object.fromEntries(
  Object.entries(data.arrays).map(([name, text]) => [name, decode(text)]),
);
const VIRIDIS = [[68, 1, 84], [59, 82, 139], [33, 145, 140], [94, 201, 98], [253, 231, 37]];

function decode(text) {
  const binary = atob(text);
  const bytes = new Uint8Array(binary.length);
  for (let k = 0; k < binary.length; k++) bytes[k] = binary.charCodeAt(k);
  return new Float32Array(bytes.buffer);
}

// One curve of the chosen series as [x, y] points. Arrays are [periods, series, grid].
function curve(name, period, shift = 0) {
  const start = (period * data.series.length + Number(byId("series").value)) * grid.length;
  const scaled = data.logarithmic ? Math.log10 : (value) => value;
  return grid.map((x, k) => [x + shift, scaled(arrays[name][start + k])]);
}

function forecast(period, shift = 0) {
  const outline = [...curve("lower", period, shift), ...curve("upper", period, shift).reverse()];
  return [
    { points: outline, class: "band" },
    { points: curve("median", period, shift), class: "median" },
  ];
}

function shade(fraction) {
  const place = fraction * (VIRIDIS.length - 1);
  const k = Math.min(Math.floor(place), VIRIDIS.length - 2);
  return `rgb(${VIRIDIS[k].map((low, c) => Math.round(low + (VIRIDIS[k + 1][c] - low) * (place - k)))})`;
}

// Round values between two heights, as [height, label].
function valueTicks(low, high) {
  const decades = data.logarithmic && high - low > 2;
  const [from, to] = data.logarithmic && !decades ? [10 ** low, 10 ** high] : [low, high];
  const unit = 10 ** Math.floor(Math.log10((to - from) / 6));
  const round = unit * [1, 2, 5, 10].find((size) => size * unit >= (to - from) / 6);
  const step = decades ? Math.ceil(round) : round;
  const first = Math.ceil(from / step);
  return Array.from({ length: Math.floor(to / step) - first + 1 }, (_, k) => {
    const value = decades ? 10 ** ((first + k) * step) : (first + k) * step;
    return [data.logarithmic ? Math.log10(value) : value, String(Number(value.toPrecision(7)))];
  });
}

function extent(values) {
  if (!values.length) return [0, 1];
  const [low, high] = [Math.min, Math.max].map((pick) => values.reduce((a, b) => pick(a, b)));
  const margin = (high - low) * 0.02 || Math.abs(low) * 0.1 || 1;
  return [low - margin, high + margin];
}

function chart(svg, shapes, ticks) {
  const add = (tag, attributes, text = "") => {
    const node = svg.appendChild(document.createElementNS(svg.namespaceURI, tag));
    for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
    node.textContent = text;
  };
  const { width, height } = svg.getBoundingClientRect();
  const points = shapes.flatMap((shape) => shape.points);
  const [left, right] = extent(points.map(([x]) => x));
  const [low, high] = extent(points.map(([, y]) => y).filter(Number.isFinite));
  const across = (x) => 64 + ((x - left) / (right - left)) * (width - 84);
  const down = (y) => 8 + ((high - y) / (high - low)) * (height - 34);

  svg.replaceChildren();
  svg.classList.toggle("points", grid.length === 1);
  for (const [y, label] of valueTicks(low, high)) {
    add("path", { class: "rule", d: `M64,${down(y)}H${width - 20}` });
    add("text", { x: 58, y: down(y) + 4, "text-anchor": "end" }, label);
  }
  const room = 24 + 7 * ticks.reduce((most, [, label]) => Math.max(most, label.length), 3);
  const least = Math.ceil((ticks.length * room) / (width - 84));
  const every = [1, 2, 3, 4, 6, 10, 12, 20, 30, 60].find((size) => size >= least) ?? least;
  let previous = -Infinity;
  ticks.forEach(([x, label], k) => {
    if (k % every || across(x) - previous < room - 16) return;
    previous = across(x);
    add("path", { class: "rule", d: `M${across(x)},8V${height - 22}` });
    add("text", { x: across(x), y: height - 8, "text-anchor": "middle" }, label);
  });
  for (const { points, ...attributes } of shapes) {
    // A gap lifts the pen, and "h0" leaves a dot where a value stands alone.
    const steps = points.map(([x, y], k) => {
      if (!Number.isFinite(y)) return "";
      const place = `${across(x).toFixed(1)},${down(y).toFixed(1)}`;
      return Number.isFinite(points[k - 1]?.[1]) ? `L${place}` : `M${place}h0`;
    });
    add("path", { ...attributes, d: steps.join("") });
  }
}

function draw() {
  const { pastPeriods: past, periods } = data;
  const period = Number(byId("period").value);
  byId("name").textContent = data.series[byId("series").value];

  const width = (grid.at(-1) - grid[0]) * (1 + 1 / (grid.length - 1)) || 1;
  const recent = past.slice(-3);
  const observed = (k, shift) => ({ points: curve("past", k, shift), class: "observed" });
  chart(
    byId("timeline"),
    [
      ...recent.map((_, k) => observed(past.length - recent.length + k, k * width)),
      ...periods.flatMap((_, k) => forecast(k, (recent.length + k) * width)),
    ],
    [...recent, ...periods].map((label, k) => [grid[0] + k * width, label]),
  );

  const gridTicks = grid.map((x, k) => [x, data.gridLabels[k]]);
  byId("curve-title").textContent = `${periods[period]}, with ${past.at(-1)} in black`;
  chart(byId("curve"), [...forecast(period), observed(past.length - 1, 0)], gridTicks);
  byId("history-title").textContent = `From ${past[0]} (purple) to ${past.at(-1)} (yellow)`;
  const line = (_, k) => ({ points: curve("past", k), stroke: shade(k / (past.length - 1)) });
  chart(byId("history"), past.map(line), gridTicks);
}

function listSeries() {
  const wanted = byId("find").value.toLowerCase();
  const found = [...data.series.entries()].filter(([, name]) => name.toLowerCase().includes(wanted));
  byId("matches").textContent = `${found.length} of ${data.series.length} series`;
  if (!found.length) return;
  const options = document.createDocumentFragment();
  for (const [k, name] of found) options.append(new Option(name, k));
  byId("series").replaceChildren(options);
  draw();
}

byId("interval").textContent = data.interval;
byId("period").append(...data.periods.map((label, k) => new Option(label, k)));
byId("find").addEventListener("input", listSeries);
byId("series").addEventListener("change", draw);
byId("period").addEventListener("change", draw);
window.addEventListener("resize", draw);
listSeries();
