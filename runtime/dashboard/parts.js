// The components that the views share.

/** @import {Row, Rows, Status} from "./api.js" */
/** @import {Child} from "./dom.js" */
/** @import {Rates} from "./rates.js" */
import { html } from "./dom.js";
import { timestamp, rounded, text } from "./format.js";

/**
 * @template Body
 * @typedef {object} ViewInput
 * @property {Status} status
 * @property {Rates} rates
 * @property {string[]} route The parts of the page's address that follow the view's name.
 * @property {Body | undefined} response The last response from the view's endpoint, once there is one.
 * @property {boolean} showAllRows True while the page is not updating, so that tables need no row limit.
 */

/**
 * One tab of the dashboard.
 * @template Body
 * @typedef {object} View
 * @property {string} title
 * @property {(status: Status, route: string[]) => string | undefined} endpoint What to poll besides the status.
 * @property {(input: ViewInput<Body>) => Child[]} render
 */

/**
 * @template Item
 * @typedef {object} TableColumn
 * @property {string} title
 * @property {(item: Item) => Child | Child[]} cell
 * @property {"number" | "prose" | "data" | false} [style]
 */

/** @type {(title: string, subtitle: Child, ...content: Child[]) => Element} */
export function card(title, subtitle, ...content) {
  const heading = html(
    "div",
    { class: "card-heading" },
    html("h2", {}, title),
    html("div", { class: "quiet" }, subtitle),
  );
  return html("section", { class: "card", "aria-label": title }, heading, content);
}

/** The padding and the borders on both sides of a card, as page.css sets them. */
const CARD_INSET_PX = 34;

/** The width in pixels inside a card that spans the page. */
export function cardContentWidth() {
  const view = document.querySelector("main") ?? document.body;
  const { paddingLeft, paddingRight } = getComputedStyle(view);
  return view.clientWidth - parseFloat(paddingLeft) - parseFloat(paddingRight) - CARD_INSET_PX;
}

/** @type {(message: string) => Element} */
export const empty = (message) => html("p", { class: "empty" }, message);

/**
 * Shows `message` once the pipeline has responded, and a loading notice until then.
 * @type {(response: unknown, message: string) => Element}
 */
export const emptyOrLoading = (response, message) => empty(response ? message : "Waiting for the pipeline to respond…");

/** @type {(message: string, tone?: "good" | "warn" | "bad" | false) => Element} */
export const badge = (message, tone) => html("span", { class: `badge ${tone || ""}` }, message);

/**
 * Renders a message from the pipeline. Names in backticks become code, and times are kept from wrapping at a hyphen.
 * @type {(message: string, tone?: "warn" | "bad" | false) => Element}
 */
export function note(message, tone) {
  const pieces = message.split(/(`[^`]*`|\d{4}-\d\d-\d\dT[\d:.]+Z)/).map((piece, index) => {
    if (index % 2 === 0) return piece;
    return piece.startsWith("`") ? html("code", {}, piece.slice(1, -1)) : html("time", {}, piece);
  });
  return html("p", { class: `note ${tone || ""}` }, pieces);
}

/** @typedef {{label: string, value: string, detail?: Child, href?: string, warn?: boolean}} Tile */

/** @param {Tile[]} figures */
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
 * @param {TableColumn<Item>[]} columns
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
  const element = html("table", {}, html("thead", {}, html("tr", {}, titles)), html("tbody", {}, rows));
  return html("div", { class: "scroll", tabindex: 0 }, element);
}

/** Laying out hundreds of changing rows each second would take much of a CPU core. */
const MAX_LIVE_ROWS = 40;

/** @type {(response: Rows, showAllRows: boolean, list: (response: Rows) => Element) => Element} */
export function limitRows(response, showAllRows, list) {
  if (showAllRows || response.rows.length <= MAX_LIVE_ROWS) return list(response);
  const truncated = list({ ...response, rows: response.rows.slice(-MAX_LIVE_ROWS) });
  truncated.append(html("p", { class: "more quiet" }, `Freeze the page to see the last ${response.rows.length} rows.`));
  return truncated;
}

/** @type {(column: {type: string}) => boolean} */
export const isNumeric = ({ type }) => type === "integer" || type === "float" || type.startsWith("decimal");

/** Longer values are truncated, because a record can be megabytes long. */
const MAX_VALUE_LENGTH = 2000;

/** @param {unknown} value */
export function cellValue(value) {
  if (value === null || value === undefined) return html("span", { class: "null" }, "null");
  const fullText = text(value);
  if (typeof value === "number") return html("span", { title: fullText }, rounded(value));
  return html("span", {}, fullText.length > MAX_VALUE_LENGTH ? `${fullText.slice(0, MAX_VALUE_LENGTH)}…` : fullText);
}

const STATUS_LABELS = { final: "final", provisional: "early result", withdrawn: "retraction" };

/**
 * A table of rows, newest first. It has an event-time column only if no other column holds a time.
 * @param {Rows} response
 */
export function rowTable({ columns, rows }) {
  /** @type {TableColumn<Row>[]} */
  const tableColumns = columns.map((column) => ({
    title: column.name,
    cell: ({ row, status }) =>
      status === "withdrawn" ? html("del", {}, cellValue(row[column.name])) : cellValue(row[column.name]),
    style: isNumeric(column) ? "number" : column.type !== "time" && "data",
  }));
  if (rows.some(({ time }) => time) && !columns.some(({ type }) => type === "time")) {
    tableColumns.unshift({
      title: "Event time",
      cell: ({ time }) => html("span", { class: "quiet" }, timestamp(time)),
    });
  }
  if (rows.some(({ status }) => status !== "final")) {
    tableColumns.unshift({
      title: "Status",
      cell: ({ status }) => badge(STATUS_LABELS[status], status === "final" ? "good" : "warn"),
    });
  }
  return table(rows.toReversed(), tableColumns);
}
