// The Overview view: status notes, totals, the graph, charts of the last ten minutes, and partition assignments.

/** @import {Cluster, History, Point, Source, Status} from "./api.js" */
/** @import {Rates} from "./rates.js" */
import { HISTORY } from "./api.js";
import { backlogTile } from "./backlog.js";
import { lineChart } from "./chart.js";
import { html } from "./dom.js";
import { elapsed, count, countWithNoun, duration, timestamp, timestampFromMs, NONE, perSecond } from "./format.js";
import { graph } from "./graph.js";
import { badge, card, empty, note, table, tiles } from "./parts.js";
import { link } from "./route.js";
import { timeScale } from "./scale.js";

/** Seconds over which the chart's rates are averaged. */
const SMOOTHING_SECONDS = 3;

/** @type {import("./parts.js").View<History>} */
export const overview = {
  title: "Overview",
  endpoint: () => HISTORY,
  render({ status, rates, response }) {
    const blockers = blockerCount(status);
    return [
      totals(status, rates),
      html(
        "div",
        { class: "notes" },
        ...status.notes.map((message, index) => note(message, index < blockers && "bad")),
      ),
      card("Pipeline", "Output rows of the sources, steps and sinks", graph(status, rates)),
      html("div", { class: "columns" }, charts(response?.points ?? [])),
      ...status.sources.map(partitions),
      ...(status.cluster ? [processes(status.cluster)] : []),
    ];
  },
};

/**
 * The number of notes that say what blocks the pipeline. These notes come before all others.
 * @param {Status} status
 */
function blockerCount({ paused, sources, sinks }) {
  return paused ? 1 : [...sources, ...sinks].filter(({ trouble }) => trouble).length;
}

/**
 * Rows written to all sinks, not counting dead letters.
 * @type {(status: Status) => number}
 */
const written = ({ sinks }) => sinks.reduce((sum, sink) => sum + (sink.inputs.length > 0 ? sink.written : 0), 0);

/** @type {(status: Status, rates: Rates) => Element} */
function totals(status, rates) {
  const { sources, checkpoint, late, rejected } = status;
  return tiles([
    { label: "Read", value: count(status.read), detail: perSecond(rates.of(({ read }) => read)) },
    { label: "Written", value: count(written(status)), detail: perSecond(rates.of(written)), href: link("results") },
    backlogTile(sources),
    { label: "Late", value: count(late), detail: "after their window", href: link("aside", "late"), warn: late > 0 },
    {
      label: "Rejected",
      value: count(rejected),
      detail: status.nulled > 0 ? `and ${countWithNoun(status.nulled, "value")} made null` : "saved as dead letters",
      href: link("aside", "rejected"),
      warn: rejected > 0,
    },
    {
      label: "Checkpoint",
      value: checkpoint ? `${elapsed(checkpoint.at, status.now)} ago` : NONE,
      detail: checkpoint
        ? `epoch ${count(checkpoint.epoch)}, in ${duration(checkpoint.took_seconds)}`
        : "none in this run",
    },
  ]);
}

/** @param {Point[]} history */
function charts(history) {
  /** @type {(name: string, value: (point: Point, index: number) => number | null) => import("./chart.js").Series} */
  const series = (name, value) => ({
    name,
    points: history.flatMap((point, index) => {
      const y = value(point, index);
      return y === null || !Number.isFinite(y) ? [] : { x: Date.parse(point.at), y };
    }),
  });
  /** @param {"read" | "written"} total */
  const rate = (total) =>
    series(total, (point, index) => {
      const before = history[Math.max(0, index - SMOOTHING_SECONDS)] ?? point;
      return (1000 * Math.max(0, point[total] - before[total])) / (Date.parse(point.at) - Date.parse(before.at));
    });
  /**
   * @param {string} title
   * @param {string} subtitle
   * @param {string} emptyMessage Shown in place of a chart that has no points.
   * @param {import("./chart.js").Series[]} lines
   * @param {Parameters<typeof lineChart>[2]} options
   */
  const chart = (title, subtitle, emptyMessage, lines, options) =>
    card(
      title,
      subtitle,
      lines.some(({ points }) => points.length) ? lineChart(title, lines, options) : empty(emptyMessage),
    );

  const lag = series("lag", (point) => point.lag);
  const watermark = series("watermark", (point) => Date.parse(point.watermark ?? ""));
  return [
    chart("Throughput", "Rows per second", "No data yet.", [rate("read"), rate("written")], { format: perSecond }),
    chart("Lag", "Records not yet read", "Lag is known only for a topic.", [lag], { format: count }),
    chart("Watermark", "Event time, UTC", "There is no watermark yet.", [watermark], {
      scale: timeScale,
      format: timestampFromMs,
    }),
  ];
}

/** @param {Source} source */
function partitions({ name, reads, partitions, ended }) {
  const hasSeveralTopics = new Set(partitions.map(({ topic }) => topic)).size > 1;
  const list = table(partitions, [
    {
      title: "Partition",
      cell: ({ topic, partition }) => (hasSeveralTopics ? `${partition} of ${topic}` : String(partition)),
    },
    { title: "State", cell: ({ idle }) => partitionState(idle, ended) },
    { title: "Next offset", cell: ({ offset }) => count(offset), style: "number" },
    { title: "Lag", cell: ({ lag }) => count(lag), style: "number" },
    { title: "Watermark, UTC", cell: ({ watermark }) => timestamp(watermark), style: "number" },
  ]);
  return card(`Partitions of ${name}`, reads, partitions.length ? list : empty("No partition is being read yet."));
}

/** @type {(idle: boolean, ended: boolean) => Element} */
function partitionState(idle, ended) {
  if (ended) return badge("ended");
  return idle ? badge("idle") : badge("active", "good");
}

/** @param {Cluster} cluster */
function processes({ process: thisProcess, tasks }) {
  /** @type {Map<string, import("./api.js").Task & {partitions: number[]}>} */
  const taskGroups = new Map();
  for (const task of tasks) {
    const key = JSON.stringify([task.stage, task.topic, task.process, task.swap, task.trouble]);
    taskGroups.set(key, { ...task, partitions: [...(taskGroups.get(key)?.partitions ?? []), task.partition] });
  }
  const list = table(
    [...taskGroups.values()],
    [
      { title: "Stage", cell: ({ stage }) => stage },
      {
        title: "Process",
        cell: ({ process }) => (process === thisProcess ? `${thisProcess} (this)` : (process ?? NONE)),
      },
      { title: "Partitions", cell: ({ partitions }) => partitions.join(" ") },
      { title: "Swap", cell: ({ swap }) => count(swap), style: "number" },
      {
        title: "State",
        cell: ({ process, trouble }) => trouble ?? (process ? badge("running", "good") : badge("unassigned")),
        style: "prose",
      },
    ],
  );
  return card("Cluster", "The counts above are for this process only", list);
}
