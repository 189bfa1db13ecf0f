// Axes: where a value lies, from 0 to 1, and which round values to label.

import { momentAt, short } from "./format.js";

/** @typedef {{place: (value: number) => number, ticks: number[], label: (value: number) => string}} Scale */

const [SECOND, MINUTE, HOUR, DAY] = [1000, 60_000, 3_600_000, 86_400_000];
const TIME_STEPS = [
  ...[1, 2, 5, 10, 15, 30].map((n) => n * SECOND),
  ...[1, 2, 5, 10, 15, 30].map((n) => n * MINUTE),
  ...[1, 2, 3, 6, 12].map((n) => n * HOUR),
  ...[1, 2, 4, 7, 14, 30].map((n) => n * DAY),
];

/** @param {number} least */
function roundStep(least) {
  const power = 10 ** Math.floor(Math.log10(least));
  return power * ([1, 2, 5].find((factor) => factor * power >= least) ?? 10);
}

/** @type {(low: number, high: number, step: number) => number[]} */
function multiples(low, high, step) {
  const first = Math.ceil(low / step - 1e-9);
  return Array.from({ length: Math.floor(high / step + 1e-9) - first + 1 }, (_, index) => (first + index) * step || 0);
}

/**
 * Always takes in zero, so that heights can be compared.
 * @type {(values: number[]) => Scale}
 */
export function amountScale(values) {
  const [least, most] = [Math.min(0, ...values), Math.max(0, ...values)];
  const step = Math.max(roundStep(most / 4 - least / 4 || 1), values.every(Number.isInteger) ? 1 : 0);
  const low = step * Math.floor(least / step);
  const high = Math.max(step * Math.ceil(most / step), low + step);
  return { place: (value) => (value - low) / (high - low), ticks: multiples(low, high, step), label: short };
}

/** @type {(values: number[]) => Scale} */
export function timeScale(values) {
  const [least, most] = [Math.min(...values), Math.max(...values)];
  const margin = least === most ? SECOND : 0;
  // A window's time is its last instant, and the tick just after that belongs on the axis.
  const [low, high] = [least - margin, most + margin + 1];
  const finest = (high - low) / 4;
  const step = TIME_STEPS.find((length) => length >= finest) ?? DAY * roundStep(finest / DAY);
  /** @param {number} value */
  const label = (value) => {
    const [date = "", clock = ""] = momentAt(value).split(" ");
    if (step >= DAY) return date;
    if (step >= 6 * HOUR) return `${date.slice(-5)} ${clock.slice(0, 5)}`;
    return step >= MINUTE ? clock.slice(0, 5) : clock;
  };
  return { place: (value) => (value - low) / (high - low), ticks: multiples(low, high, step), label };
}
