// The plugins in force, a shadow's differences, and the swaps so far.

/** @import {Examples, Shadow, Status, Swap, Version} from "./api.js" */
import { html } from "./dom.js";
import { count, duration, moment, NONE, release, settings } from "./format.js";
import { badge, card, datum, empty, note, table, tiles } from "./parts.js";
import { link } from "./route.js";

/** @type {import("./parts.js").View<undefined>} */
export const plugins = {
  title: "Plugins",
  needs: () => undefined,
  render: ({ status }) => [inForce(status), status.shadow && shadow(status.shadow), swaps(status.swaps)],
};

/** @type {(plugin: Version) => Element} */
const hash = (plugin) => html("samp", { class: "quiet", title: plugin.hash }, plugin.hash.slice(0, 8));

/** @type {(plugin: Version) => Element} */
const version = (plugin) =>
  html("div", {}, release(plugin), " ", hash(plugin), html("div", {}, html("samp", {}, settings(plugin))));

/** @param {Status} status */
function inForce({ steps }) {
  const used = steps.flatMap(({ name, kind, plugin }) => (plugin ? { name, kind, plugin } : []));
  const list = table(used, [
    { title: "Step", cell: ({ name }) => html("a", { href: link("steps", name) }, name) },
    { title: "Kind", cell: ({ kind }) => kind },
    { title: "Plugin", cell: ({ plugin }) => release(plugin) },
    { title: "SHA-256", cell: ({ plugin }) => hash(plugin) },
    { title: "Settings", cell: ({ plugin }) => html("samp", {}, settings(plugin) || NONE), style: "prose" },
  ]);
  return card("In force", null, used.length ? list : empty("No step of this pipeline has a plugin."));
}

/** @param {Shadow} shadow */
function shadow({ step, plugin, since, rows_in, same, only_live, only_candidate, rejected, stopped }) {
  /** @type {[string, Examples][]} */
  const differences = [
    ["Only live", only_live],
    ["Only candidate", only_candidate],
    ["Candidate rejected", rejected],
  ];
  return card(
    `Shadow of ${step}`,
    `Since ${moment(since)} UTC`,
    version(plugin),
    stopped && note(`The candidate is no longer run: ${stopped}`, "bad"),
    tiles([
      { label: "Rows in", value: count(rows_in) },
      { label: "Same", value: count(same) },
      ...differences.map(([label, found]) => ({ label, value: count(found.count), warn: found.count > 0 })),
    ]),
    examples(differences),
  );
}

/**
 * An example is a row, or else a reason.
 * @param {[string, Examples][]} differences
 */
function examples(differences) {
  const all = differences.flatMap(([side, found]) =>
    found.examples.map((example) => ({
      side,
      cells: new Map(Object.entries(example instanceof Object ? example : { reason: example })),
    })),
  );
  const names = [...new Set(all.flatMap(({ cells }) => [...cells.keys()]))];
  /** @type {Parameters<typeof table<(typeof all)[number]>>[1]} */
  const columns = names.map((name) => ({
    title: name,
    cell: ({ cells }) => cells.has(name) && datum(cells.get(name)),
    style: "data",
  }));
  return (
    all.length > 0 && table(all, [{ title: "Example", cell: ({ side }) => badge(side.toLowerCase()) }, ...columns])
  );
}

/** @param {Swap[]} history */
function swaps(history) {
  const changes = history
    .toReversed()
    .flatMap((swap) => Object.entries(swap.steps).map(([step, change]) => ({ ...swap, ...change, step })));
  /** @param {Swap} swap */
  const offsets = (swap) =>
    Object.entries(swap.offsets)
      .map(([partition, offset]) => `${partition}:${offset}`)
      .join(" ");
  const list = table(changes, [
    { title: "Swap", cell: ({ number, cause }) => [`${number} `, badge(cause)] },
    { title: "Time, UTC", cell: ({ at }) => moment(at) },
    { title: "Step", cell: ({ step }) => step },
    { title: "From", cell: ({ from }) => version(from), style: "prose" },
    { title: "To", cell: ({ to }) => version(to), style: "prose" },
    { title: "State", cell: ({ state }) => state },
    { title: "Offsets", cell: (swap) => datum(offsets(swap)), style: "data" },
    { title: "Pause", cell: ({ pause_seconds }) => duration(pause_seconds), style: "number" },
  ]);
  return card("Swaps", "Newest first", changes.length ? list : empty("No plugin has been swapped."));
}
