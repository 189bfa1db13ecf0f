// Turns what a sink wrote into results, and results into lines, knowing nothing of what the columns mean.

/** @import {Column, Row, Rows} from "./api.js" */
import { text } from "./format.js";
import { isNumeric } from "./parts.js";

/** @type {(row: Row, columns: string[]) => string} */
const identity = ({ row }, columns) => text(columns.map((name) => row[name]));

/** @type {(row: Row, columns: string[]) => string} */
export const label = ({ row }, columns) =>
  columns.map((name) => (typeof row[name] === "string" ? row[name] : `${name} ${text(row[name])}`)).join(" · ");

/**
 * A later row replaces an earlier one of the same key.
 * @type {(answer: Rows) => Rows}
 */
export function latest(answer) {
  if (answer.key.length === 0) return answer;
  const last = new Map(answer.rows.map((row) => [identity(row, answer.key), row]));
  const kept = new Set(last.values());
  return { ...answer, rows: answer.rows.filter((row) => kept.has(row)) };
}

/** @type {(answer: Rows) => Column[]} */
export const measures = ({ columns, key }) =>
  columns.filter((column) => isNumeric(column) && !key.includes(column.name));

/** @type {(rows: Row[], measure: string) => Row[]} */
export const having = (rows, measure) =>
  rows.filter(({ row, status }) => status !== "withdrawn" && row[measure] !== null);

/**
 * The key's columns, less those that only name the window: times, and text that goes one to one with the time.
 * @param {Rows} answer
 */
function grouping({ columns, key, rows }) {
  /** @type {(of: (row: Row) => unknown) => number} */
  const distinct = (of) => new Set(rows.map(of)).size;
  const times = distinct(({ time }) => time);
  /** @param {string} name */
  const followsTime = (name) =>
    distinct((row) => identity(row, [name])) === times && distinct((row) => row.time + identity(row, [name])) === times;
  return columns
    .filter(({ name, type }) => key.includes(name) && type !== "time" && !(type === "text" && followsTime(name)))
    .map(({ name }) => name);
}

/**
 * One line for each group, the largest first.
 * @type {(answer: Rows, measure: string) => import("./chart.js").Series[]}
 */
export function lines(answer, measure) {
  const columns = grouping(answer);
  /** @type {Map<string, import("./chart.js").Series & {size: number}>} */
  const groups = new Map();
  for (const row of having(answer.rows, measure)) {
    const point = { x: Date.parse(row.time ?? ""), y: Number(row.row[measure]) };
    if (!Number.isFinite(point.x + point.y)) continue;
    const group = groups.get(identity(row, columns)) ?? { name: label(row, columns) || measure, points: [], size: 0 };
    group.points.push(point);
    group.size += Math.abs(point.y);
    groups.set(identity(row, columns), group);
  }
  for (const { points } of groups.values()) points.sort((a, b) => a.x - b.x);
  return [...groups.values()].sort((a, b) => b.size - a.size);
}
