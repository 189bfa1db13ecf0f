// What the views are made of.

/** @import {Row, Rows, Status} from "./api.js" */
/** @import {Child} from "./dom.js" */
/** @import {Rates} from "./rates.js" */
import { html } from "./dom.js";
import { moment, rounded, text } from "./format.js";

/**
 * A view is a function of the status, the rest of its address, and the answer of at most one more route.
 * @template Answer
 * @typedef {object} View
 * @property {string} title
 * @property {(status: Status, route: string[]) => string | undefined} needs
 * @property {(shown: {status: Status, rates: Rates, route: string[], answer: Answer | undefined,
 *   still: boolean}) => Child[]} render
 */

/** @type {(title: string, remark: Child, ...content: Child[]) => Element} */
export function card(title, remark, ...content) {
  const heading = html(
    "div",
    { class: "card-heading" },
    html("h2", {}, title),
    html("div", { class: "quiet" }, remark),
  );
  return html("section", { class: "card", "aria-label": title }, heading, content);
}

/** @type {(words: string) => Element} */
export const empty = (words) => html("p", { class: "empty" }, words);

/**
 * That there is nothing can be said only once the pipeline has answered.
 * @type {(answer: unknown, words: string) => Element}
 */
export const absent = (answer, words) => empty(answer ? words : "Waiting for the pipeline's answer…");

/** @type {(words: string, tone?: "good" | "warn" | "bad" | false) => Element} */
export const badge = (words, tone) => html("span", { class: `badge ${tone || ""}` }, words);

/**
 * The pipeline's sentences have names in backticks, and times, which should not break at a hyphen.
 * @type {(sentence: string, tone?: "warn" | "bad" | false) => Element}
 */
export function note(sentence, tone) {
  const pieces = sentence.split(/(`[^`]*`|\d{4}-\d\d-\d\dT[\d:.]+Z)/).map((piece, index) => {
    if (index % 2 === 0) return piece;
    return piece.startsWith("`") ? html("code", {}, piece.slice(1, -1)) : html("time", {}, piece);
  });
  return html("p", { class: `note ${tone || ""}` }, pieces);
}

/** @param {{label: string, value: string, detail?: Child, href?: string, warn?: boolean}[]} figures */
export function tiles(figures) {
  const each = figures.map(({ label, value, detail, href, warn }) =>
    html(
      href ? "a" : "div",
      { class: warn ? "tile warn" : "tile", href, "data-figure": label },
      html("span", { class: "quiet" }, label),
      html("strong", {}, value),
      html("small", { class: "quiet" }, detail),
    ),
  );
  return html("div", { class: "tiles" }, each);
}

/** @type {(label: string, choices: {name: string, href: string}[], chosen: string) => Element} */
export function picker(label, choices, chosen) {
  const links = choices.map(({ name, href }) => html("a", { href, "aria-current": name === chosen && "true" }, name));
  return html("nav", { class: "picker", "aria-label": label }, links);
}

/**
 * @template Item
 * @param {Item[]} items
 * @param {{title: string, cell: (item: Item) => Child | Child[], style?: "number" | "prose" | "data" | false}[]} columns
 */
export function table(items, columns) {
  const titles = columns.map(({ title, style }) => html("th", { scope: "col", class: style }, title));
  const rows = items.map((item) =>
    html(
      "tr",
      {},
      ...columns.map(({ title, cell, style }) => html("td", { class: style, "data-title": title }, cell(item))),
    ),
  );
  const whole = html("table", {}, html("thead", {}, html("tr", {}, titles)), html("tbody", {}, rows));
  return html("div", { class: "scroll", tabindex: 0 }, whole);
}

/** Laying out hundreds of changing rows each second would take a good part of a core. */
const MOST_MOVING_ROWS = 40;

/** @type {(answer: Rows, still: boolean, list: (answer: Rows) => Element) => Element} */
export function newest(answer, still, list) {
  if (still || answer.rows.length <= MOST_MOVING_ROWS) return list(answer);
  const part = list({ ...answer, rows: answer.rows.slice(-MOST_MOVING_ROWS) });
  part.append(html("p", { class: "more quiet" }, `Freeze the page to see the last ${answer.rows.length} rows.`));
  return part;
}

/** @type {(column: {type: string}) => boolean} */
export const isNumeric = ({ type }) => type === "integer" || type === "float";

/** A record can be megabytes long. */
const LONGEST_VALUE = 2000;

/** @param {unknown} value */
export function datum(value) {
  if (value === null || value === undefined) return html("span", { class: "null" }, "null");
  const whole = text(value);
  if (typeof value === "number") return html("span", { title: whole }, rounded(value));
  return html("span", {}, whole.length > LONGEST_VALUE ? `${whole.slice(0, LONGEST_VALUE)}…` : whole);
}

/**
 * Newest first. The event time has a column of its own only where no other shows a time.
 * @param {Rows} answer
 */
export function rowTable({ columns, rows }) {
  /** @type {Parameters<typeof table<Row>>[1]} */
  const shown = columns.map((column) => ({
    title: column.name,
    cell: ({ row, status }) =>
      status === "withdrawn" ? html("del", {}, datum(row[column.name])) : datum(row[column.name]),
    style: isNumeric(column) ? "number" : column.type !== "time" && "data",
  }));
  if (rows.some(({ time }) => time) && !columns.some(({ type }) => type === "time")) {
    shown.unshift({ title: "Event time", cell: ({ time }) => html("span", { class: "quiet" }, moment(time)) });
  }
  if (rows.some(({ status }) => status !== "final")) {
    shown.unshift({ title: "Status", cell: ({ status }) => badge(status, status === "final" ? "good" : "warn") });
  }
  return table(rows.toReversed(), shown);
}
