// Charts in SVG. Every position is a percentage, so a chart fits its card without being measured.

/** @import {Scale} from "./scale.js" */
import { html, svg } from "./dom.js";
import { amount, momentAt } from "./format.js";
import { amountScale, timeScale } from "./scale.js";

/** @typedef {{name: string, points: {x: number, y: number}[]}} Series Its points are in order of time. */

/** As many as chart.css has colours. */
export const MOST_SERIES = 6;
const MOST_DOTS = 20;
const MOST_READOUTS = 30;

/** @type {(share: number) => string} */
const at = (share) => `${(100 * share).toFixed(2)}%`;

/**
 * At least one series must have a point.
 * @param {string} title
 * @param {Series[]} series
 * @param {{scale?: (values: number[]) => Scale, format?: (y: number) => string}} options
 */
export function lineChart(title, series, { scale = amountScale, format = amount } = {}) {
  const points = series.flatMap((one) => one.points);
  const [across, up] = [timeScale(points.map(({ x }) => x)), scale(points.map(({ y }) => y))];
  const plot = svg(
    "svg",
    { class: "plot", role: "img", "aria-label": title },
    axes(across, up),
    series.map((one, index) => svg("g", { class: `series-${index}` }, line(one, across, up))),
    readouts(series, across, format),
  );
  const legend = series.map(({ name, points }, index) => {
    const last = points.at(-1);
    return html("li", { class: `series-${index}` }, html("span", {}, name), last && html("b", {}, format(last.y)));
  });
  const wide = up.ticks.some((tick) => up.label(tick).length > 5);
  return html("figure", { class: wide ? "chart wide-labels" : "chart" }, plot, html("ul", { class: "legend" }, legend));
}

/** @type {(across: Scale, up: Scale) => Element} */
function axes(across, up) {
  const levels = up.ticks.flatMap((tick) => {
    const y = at(1 - up.place(tick));
    return [
      svg("line", { x2: "100%", y1: y, y2: y }),
      svg("text", { x: -8, y, dy: 4, "text-anchor": "end" }, up.label(tick)),
    ];
  });
  const times = across.ticks.map((tick) => {
    const x = across.place(tick);
    return svg(
      "text",
      { x: at(x), y: "100%", dy: 18, dx: x > 0.95 && -10, "text-anchor": "middle" },
      across.label(tick),
    );
  });
  return svg("g", { class: "axes" }, levels, times);
}

/**
 * A line is broken where its points are unusually far apart, since nothing is known of the time between.
 * @param {Series["points"]} points
 */
function stretches(points) {
  const gaps = points.map(({ x }, index) => x - (points[index - 1]?.x ?? x));
  const lengths = gaps.filter(Boolean).sort((a, b) => a - b);
  const usual = lengths[Math.floor((lengths.length - 1) / 2)] ?? 0;
  const starts = gaps.flatMap((gap, index) => (index === 0 || gap > 4 * usual ? index : []));
  return starts.map((start, index) => points.slice(start, starts[index + 1]));
}

/** @type {(series: Series, across: Scale, up: Scale) => Element[]} */
function line({ points }, across, up) {
  const placed = stretches(points).map((stretch) =>
    stretch.map(({ x, y }) => ({ x: across.place(x), y: 1 - up.place(y) })),
  );
  const paths = placed.map((stretch) =>
    svg("polyline", {
      points: stretch.map(({ x, y }) => `${(1000 * x).toFixed(1)},${(1000 * y).toFixed(1)}`).join(" "),
    }),
  );
  const dots = placed.flatMap((stretch) => (points.length <= MOST_DOTS ? stretch : stretch.slice(-1)));
  return [
    svg("svg", { viewBox: "0 0 1000 1000", preserveAspectRatio: "none" }, paths),
    ...dots.map(({ x, y }) => svg("circle", { cx: at(x), cy: at(y), r: 2.5 })),
  ];
}

/**
 * Strips that give the values at a time while the pointer is over them.
 * @type {(series: Series[], across: Scale, format: (y: number) => string) => Element}
 */
function readouts(series, across, format) {
  const all = [...new Set(series.flatMap(({ points }) => points.map(({ x }) => x)))].sort((a, b) => a - b);
  const times = all.filter((_, index) => index % Math.ceil(all.length / MOST_READOUTS) === 0);
  const strips = times.map((time, index) => {
    const x = across.place(time);
    const [left, right] = [across.place(times[index - 1] ?? time), across.place(times[index + 1] ?? time)];
    const [from, to] = [index ? (left + x) / 2 : 0, index + 1 < times.length ? (x + right) / 2 : 1];
    const values = series.flatMap(({ name, points }) => {
      const point = points.findLast((point) => point.x === time);
      return point ? `${name}: ${format(point.y)}` : [];
    });
    const side = x > 0.5 ? { dx: -8, "text-anchor": "end" } : { dx: 8 };
    return svg(
      "g",
      { class: "readout" },
      svg("rect", { x: at(from), width: at(to - from), height: "100%" }),
      svg("line", { x1: at(x), x2: at(x), y2: "100%" }),
      [momentAt(time), ...values].map((words, row) => svg("text", { x: at(x), y: 12 + 15 * row, ...side }, words)),
    );
  });
  return svg("g", {}, strips);
}

/** @param {{name: string, value: number}[]} bars */
export function barChart(bars) {
  const { place } = amountScale(bars.map(({ value }) => value));
  const rows = bars.flatMap(({ name, value }) => {
    const bar = {
      x: at(place(Math.min(0, value))),
      width: at(Math.abs(place(value) - place(0))),
      height: "100%",
      rx: 3,
    };
    return [
      html("span", {}, name),
      svg("svg", { "aria-hidden": "true" }, svg("rect", bar)),
      html("b", {}, amount(value)),
    ];
  });
  return html("figure", { class: "bars series-0" }, rows);
}
