// What is shown is named in the address, as `#results/flow/avg_speed`, so that it can be bookmarked.

/** @type {(...parts: string[]) => string} */
export const link = (...parts) => `#${parts.map(encodeURIComponent).join("/")}`;

/** @returns {string[]} */
export function currentRoute() {
  try {
    return location.hash.slice(1).split("/").map(decodeURIComponent);
  } catch {
    return [];
  }
}
