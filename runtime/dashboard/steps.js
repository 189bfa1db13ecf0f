// One step, or the source: its figures, and a sample of the rows that leave it.

/** @import {Rows, Status, Step} from "./api.js" */
/** @import {Rates} from "./rates.js" */
import { rowsOf } from "./api.js";
import { bytes, count, counted, percent, perSecond } from "./format.js";
import { absent, card, picker, rowTable, tiles } from "./parts.js";
import { link } from "./route.js";

/** @type {(status: Status, route: string[]) => Step | undefined} */
const chosen = ({ steps }, [name]) => steps.find((step) => step.name === name);

/** @type {import("./parts.js").View<Rows>} */
export const steps = {
  title: "Steps",
  needs: (status, route) => rowsOf("steps", (chosen(status, route) ?? status.source).name),
  render({ status, rates, route, answer }) {
    const step = chosen(status, route);
    const choices = [status.source, ...status.steps].map(({ name }) => ({ name, href: link("steps", name) }));
    const { name } = step ?? status.source;
    const sample = answer?.rows.length ? rowTable(answer) : absent(answer, "No row has been seen leaving it yet.");
    return [
      picker("Step", choices, name),
      step ? stepFigures(step, rates) : sourceFigures(status, rates),
      card(`Rows leaving ${name}`, step?.summary ?? status.source.reads, sample),
    ];
  },
};

/** @type {(status: Status, rates: Rates) => Element} */
function sourceFigures({ read, source }, rates) {
  const [date, clock] = source.watermark?.split(/[T.Z]/) ?? [];
  return tiles([
    { label: "Read", value: count(read), detail: perSecond(rates.of((status) => status.read)) },
    {
      label: "Partitions",
      value: count(source.partitions.length),
      detail: `${source.partitions.filter(({ idle }) => idle).length} idle`,
    },
    { label: "CPU", value: percent(source.cpu_share), detail: "spent on decoding" },
    { label: "Watermark", value: clock ?? "none", detail: date && `${date}, UTC` },
  ]);
}

/** @type {(step: Step, rates: Rates) => Element} */
function stepFigures(step, rates) {
  /** @param {"rows_in" | "rows_out"} total */
  const rate = (total) => perSecond(rates.of((status) => chosen(status, [step.name])?.[total]));
  return tiles([
    { label: "Rows in", value: count(step.rows_in), detail: rate("rows_in") },
    { label: "Rows out", value: count(step.rows_out), detail: rate("rows_out") },
    { label: "CPU", value: percent(step.cpu_share), detail: "of the workers' time" },
    { label: "State", value: bytes(step.state_bytes), detail: counted(step.state_entries, "item") },
    { label: "Late", value: count(step.late), href: link("aside", "late"), warn: step.late > 0 },
    { label: "Rejected", value: count(step.rejected), href: link("aside", "rejected"), warn: step.rejected > 0 },
  ]);
}
