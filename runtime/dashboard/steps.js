// The Steps view: the metrics of one step or source, and a sample of its output rows.

/** @import {Rows, Source, Status, Step} from "./api.js" */
/** @import {Rates} from "./rates.js" */
import { rowsEndpoint } from "./api.js";
import { backlogTile } from "./backlog.js";
import { bytes, count, countWithNoun, percent, perSecond } from "./format.js";
import { emptyOrLoading, card, empty, note, picker, rowTable, tiles } from "./parts.js";
import { link } from "./route.js";

/**
 * The source or step that the address names, or else the first source.
 * @type {(status: Status, route: string[]) => Source | Step | undefined}
 */
const selectedNode = ({ sources, steps }, [name]) =>
  [...sources, ...steps].find((node) => node.name === name) ?? sources[0];

/** @type {import("./parts.js").View<Rows>} */
export const steps = {
  title: "Steps",
  endpoint(status, route) {
    const node = selectedNode(status, route);
    return node && rowsEndpoint("steps", node.name);
  },
  render({ status, rates, route, response }) {
    const node = selectedNode(status, route);
    if (!node) return [empty("No source is open yet.")];
    const choices = [...status.sources, ...status.steps].map(({ name }) => ({ name, href: link("steps", name) }));
    const isSource = "reads" in node;
    const sample = response?.rows.length
      ? rowTable(response)
      : emptyOrLoading(response, "No output row has been sampled yet.");
    return [
      picker("Step", choices, node.name),
      isSource && node.trouble && note(`Source \`${node.name}\` cannot be read: ${node.trouble}`, "bad"),
      !isSource && node.trouble && note(`Step \`${node.name}\` keeps the table that it had: ${node.trouble}`, "bad"),
      isSource ? sourceTiles(node, rates) : stepTiles(node, rates),
      card(`Output of ${node.name}`, isSource ? node.reads : node.summary, sample),
    ];
  },
};

/** @type {(watermark: string | null) => import("./parts.js").Tile} */
function watermarkTile(watermark) {
  const [date, clock] = watermark?.split(/[T.Z]/) ?? [];
  return { label: "Watermark", value: clock ?? "none", detail: date && `${date}, UTC` };
}

/** @type {(source: Source, rates: Rates) => Element} */
function sourceTiles(source, rates) {
  const rate = rates.of(({ sources }) => sources.find(({ name }) => name === source.name)?.read);
  const idleCount = source.partitions.filter(({ idle }) => idle).length;
  return tiles([
    { label: "Read", value: count(source.read), detail: perSecond(rate) },
    backlogTile([source]),
    {
      label: "Partitions",
      value: count(source.partitions.length),
      detail: source.ended ? "ended" : `${idleCount} idle`,
    },
    { label: "CPU", value: percent(source.cpu_share), detail: "spent on decoding" },
    watermarkTile(source.watermark),
  ]);
}

/** @type {(step: Step, rates: Rates) => Element} */
function stepTiles(step, rates) {
  /** @param {"rows_in" | "rows_out"} total */
  const rate = (total) => perSecond(rates.of(({ steps }) => steps.find(({ name }) => name === step.name)?.[total]));
  return tiles([
    { label: "Rows in", value: count(step.rows_in), detail: rate("rows_in") },
    { label: "Rows out", value: count(step.rows_out), detail: rate("rows_out") },
    { label: "CPU", value: percent(step.cpu_share), detail: "of the workers' time" },
    { label: "State", value: bytes(step.state_bytes), detail: countWithNoun(step.state_entries, "item") },
    watermarkTile(step.watermark),
    { label: "Late", value: count(step.late), href: link("aside", "late"), warn: step.late > 0 },
    { label: "Rejected", value: count(step.rejected), href: link("aside", "rejected"), warn: step.rejected > 0 },
  ]);
}
