// What one sink wrote last, as a chart and as a table.

/** @import {Rows, Sink, Status} from "./api.js" */
import { rowsOf } from "./api.js";
import { barChart, lineChart, MOST_SERIES } from "./chart.js";
import { html } from "./dom.js";
import { count, counted } from "./format.js";
import { absent, card, empty, newest, note, picker, rowTable } from "./parts.js";
import { link } from "./route.js";
import { having, label, latest, lines, measures } from "./series.js";

const MOST_BARS = 12;

/** @type {(status: Status) => Sink[]} */
const declared = ({ sinks }) => sinks.filter(({ from }) => from !== null);

/** @type {(status: Status, route: string[]) => Sink | undefined} */
const chosen = (status, [name]) => declared(status).find((sink) => sink.name === name) ?? declared(status)[0];

/** @type {import("./parts.js").View<Rows>} */
export const results = {
  title: "Results",
  needs(status, route) {
    const sink = chosen(status, route);
    return sink && rowsOf("sinks", sink.name);
  },
  render({ status, route, answer, still }) {
    const sink = chosen(status, route);
    if (!sink) return [empty("No sink is open yet.")];
    const choices = declared(status).map(({ name }) => ({ name, href: link("results", name) }));
    const refused = sink.refused ? `, ${count(sink.refused)} refused` : "";
    const remark = `${counted(sink.written, "row")} written to ${sink.destination}${refused}`;
    const rows = answer?.rows.length ? latest(answer) : null;
    const nothing = html(
      "div",
      { class: "notes" },
      absent(answer, "It has written nothing in this run."),
      ...status.notes.map((words) => note(words)),
    );
    return [
      picker("Sink", choices, sink.name),
      sink.trouble && note(`Sink \`${sink.name}\` is out of reach: ${sink.trouble}`, "bad"),
      rows && chart(sink, rows, route[1]),
      card("Latest rows", remark, rows ? newest(rows, still, rowTable) : nothing),
    ];
  },
};

/** @type {(sink: Sink, answer: Rows, wanted: string | undefined) => Element | null} */
function chart(sink, answer, wanted) {
  const choices = measures(answer).map(({ name }) => ({ name, href: link("results", sink.name, name) }));
  const measure = (choices.find(({ name }) => name === wanted) ?? choices[0])?.name;
  if (measure === undefined) return null;
  const columns = choices.length > 1 && picker("Column", choices, measure);
  /** @type {(most: number, all: number) => string} */
  const share = (most, all) => (all > most ? `The ${most} largest of ${count(all)} keys` : "");

  // Results of a single time make no line, but they can be compared by key.
  const series = lines(answer, measure);
  const shown = series.slice(0, MOST_SERIES).sort((a, b) => a.name.localeCompare(b.name, "en", { numeric: true }));
  if (shown.some(({ points }) => points.length > 1 || answer.key.length === 0)) {
    return card(`${measure} over time`, share(MOST_SERIES, series.length), columns, lineChart(measure, shown));
  }
  const telling = answer.key.filter((name) => new Set(answer.rows.map((row) => label(row, [name]))).size > 1);
  const bars = having(answer.rows, measure)
    .map((row) => ({ name: label(row, telling) || measure, value: Number(row.row[measure]) }))
    .filter(({ value }) => Number.isFinite(value))
    .sort((a, b) => b.value - a.value);
  const figure = bars.length ? barChart(bars.slice(0, MOST_BARS)) : empty("These rows have no value in this column.");
  return card(`${measure} by key`, share(MOST_BARS, bars.length), columns, figure);
}
