// The pipeline's JSON routes, and the members of their responses that the page uses. Times are RFC 3339.
// A member named `trouble` holds the last error, and is null while there is none.

/**
 * @typedef {{name: string, version: string, hash: string, settings: Record<string, unknown>}} PluginVersion
 * @typedef {{topic: string | null, partition: number, offset: number | bigint, lag: number | null,
 *   watermark: string | null, idle: boolean}} Partition
 * @typedef {{name: string, reads: string, read: number, watermark: string | null, partitions: Partition[],
 *   file_progress: [bytesRead: number, totalBytes: number] | null, ended: boolean, trouble: string | null,
 *   cpu_share: number}} Source `ended` is true for a file that has been read to its end.
 * @typedef {{name: string, kind: string, inputs: string[], sources: string[], watermark: string | null,
 *   trouble: string | null,
 *   summary: string, plugin: PluginVersion | null, rows_in: number, rows_out: number, late: number, rejected: number,
 *   cpu_share: number, state_entries: number, state_bytes: number}} Step `inputs` names the sources and steps that
 *   the step reads, and `sources` names every source upstream.
 * @typedef {{name: string, inputs: string[], destination: string, written: number, refused: number,
 *   trouble: string | null}} Sink `inputs` is empty for the dead-letter outputs, `late` and `rejected`.
 * @typedef {{number: number, at: string, cause: string, offsets: Record<string, number | bigint>,
 *   pause_seconds: number, steps: Record<string, {from: PluginVersion, to: PluginVersion, state: string}>}} Swap
 * @typedef {{count: number, examples: unknown[]}} Examples
 * @typedef {{step: string, plugin: PluginVersion, since: string, rows_in: number, same: number, only_live: Examples,
 *   only_candidate: Examples, rejected: Examples, stopped: string | null}} Shadow
 * @typedef {{stage: string, topic: string, partition: number, process: string | null, swap: number | null,
 *   trouble: string | null}} Task
 * @typedef {{process: string, tasks: Task[]}} Cluster
 * @typedef {{pipeline: string, running: boolean, side_run: boolean, started_at: string | null, now: string,
 *   notes: string[], read: number, late: number, rejected: number, nulled: number, sources: Source[], steps: Step[],
 *   sinks: Sink[], paused: string | null, checkpoint: {epoch: number, at: string, took_seconds: number} | null,
 *   swaps: Swap[], shadow: Shadow | null, cluster: Cluster | null}} Status
 *
 * @typedef {{at: string, read: number, written: number, lag: number | null, watermark: string | null}} Point
 * @typedef {{points: Point[]}} History
 *
 * @typedef {{name: string, type: string}} Column
 * @typedef {{time: string | null, status: "final" | "provisional" | "withdrawn", row: Record<string, unknown>}} Row
 *   The status "provisional" marks an early result, and "withdrawn" marks a retraction.
 * @typedef {{columns: Column[], key: string[], rows: Row[]}} Rows
 */

const TIMEOUT_MS = 10_000;

export const STATUS = "api/v1/status";
export const HISTORY = "api/v1/history";

/** @type {(kind: "steps" | "sinks", name: string) => string} */
export const rowsEndpoint = (kind, name) => `api/v1/${kind}/${encodeURIComponent(name)}/rows`;

/** The pipeline is reachable, but responded with an error status. */
export class HttpError extends Error {}

/** @param {string} route */
export async function get(route) {
  // The base URL leaves out any password in the page's address, because `fetch` rejects a URL with credentials.
  const address = new URL(route, location.origin + location.pathname);
  const response = await fetch(address, { cache: "no-store", signal: AbortSignal.timeout(TIMEOUT_MS) });
  const body = await response.text();
  if (!response.ok) throw new HttpError(`${route} answered ${response.status}: ${body.slice(0, 300)}`);
  return JSON.parse(body, reviveBigInt);
}

/**
 * Parses large integers as `bigint`. A JavaScript number is exact to 15 digits, and an integer column has up to 19.
 * @type {(name: string, value: unknown, context?: {source?: string}) => unknown}
 */
function reviveBigInt(_name, value, context) {
  const rounded = typeof value === "number" && !Number.isSafeInteger(value);
  return rounded && context?.source && /^-?\d+$/.test(context.source) ? BigInt(context.source) : value;
}
