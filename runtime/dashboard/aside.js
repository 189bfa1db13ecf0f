// Late and rejected rows, with their reasons.

/** @import {Rows} from "./api.js" */
import { rowsOf } from "./api.js";
import { html } from "./dom.js";
import { count, moment, NONE, text } from "./format.js";
import { absent, card, datum, empty, newest, picker, table } from "./parts.js";
import { link } from "./route.js";

/** @type {("late" | "rejected")[]} */
const KINDS = ["late", "rejected"];

/** @type {(status: import("./api.js").Status, route: string[]) => "late" | "rejected"} */
const chosen = (status, [name]) =>
  KINDS.find((kind) => kind === name) ?? (status.late && !status.rejected ? "late" : "rejected");

/** @type {import("./parts.js").View<Rows>} */
export const aside = {
  title: "Set aside",
  needs(status, route) {
    const kind = chosen(status, route);
    return status.sinks.some(({ name }) => name === kind) ? rowsOf("sinks", kind) : undefined;
  },
  render({ status, route, answer, still }) {
    const kind = chosen(status, route);
    /** @param {typeof kind} kind */
    const name = (kind) => `${count(status[kind])} ${kind}`;
    const choices = KINDS.map((each) => ({ name: name(each), href: link("aside", each) }));
    const destination = status.sinks.find((sink) => sink.name === kind)?.destination;
    const nothing = status[kind]
      ? absent(answer, "They will show once they are written.")
      : empty(`No row has been ${kind} in this run.`);
    return [
      picker("Kind", choices, name(kind)),
      card(
        `Latest ${kind} rows`,
        destination && `All are in ${destination}`,
        answer?.rows.length ? newest(answer, still, list) : nothing,
      ),
    ];
  },
};

/** @param {Rows} answer */
function list({ rows }) {
  return table(rows.map(({ row }) => row).reverse(), [
    { title: "Reason", cell: ({ reason }) => datum(reason), style: "prose" },
    { title: "Step", cell: ({ step }) => datum(step) },
    { title: "Partition", cell: ({ partition }) => text(partition ?? NONE), style: "number" },
    { title: "Offset", cell: ({ offset }) => text(offset ?? NONE), style: "number" },
    { title: "Event time", cell: ({ time }) => moment(typeof time === "string" ? time : null) },
    {
      title: "Record",
      cell: ({ row, value, value_base64 }) =>
        html("samp", {}, Boolean(value_base64) && "base64: ", datum(row ?? value ?? value_base64)),
      style: "prose",
    },
  ]);
}
