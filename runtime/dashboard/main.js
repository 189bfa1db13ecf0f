// Asks the pipeline once a second for what the open view shows, and draws it.

/** @import {Status} from "./api.js" */
/** @import {Child} from "./dom.js" */
import { get, Refusal, STATUS } from "./api.js";
import { aside } from "./aside.js";
import { html, patch, spellOut } from "./dom.js";
import { between, moment } from "./format.js";
import { overview } from "./overview.js";
import { badge, note } from "./parts.js";
import { plugins } from "./plugins.js";
import { Rates } from "./rates.js";
import { results } from "./results.js";
import { currentRoute, link } from "./route.js";
import { steps } from "./steps.js";

const PERIOD_MS = 1000;

/** @type {Map<string, import("./parts.js").View<any>>} */
const VIEWS = new Map(Object.entries({ overview, steps, results, aside, plugins }));

/** The last answer of each route, which is still shown once the pipeline is gone. */
const answers = new Map();
const rates = new Rates();
/** @type {Status | undefined} */
let status;
/** @type {unknown} Why the last poll failed. */
let failure;
let frozen = false;
let polling = false;
let timer = 0;

function opened() {
  const [name = "", ...route] = currentRoute();
  const view = VIEWS.get(name) ?? overview;
  return { view, route, needed: status && view.needs(status, route) };
}

async function refresh() {
  /** @type {Status} */
  const fresh = await get(STATUS);
  if (fresh.started_at !== status?.started_at) answers.clear();
  status = fresh;
  rates.add(fresh);
  const { needed } = opened();
  if (needed) answers.set(needed, await get(needed));
}

async function poll() {
  if (polling) return;
  clearTimeout(timer);
  if (document.hidden) return;
  polling = true;
  failure = await refresh().catch((error) => error);
  polling = false;
  timer = window.setTimeout(() => frozen || poll(), PERIOD_MS);
  draw();
}

/** @type {(id: string, ...children: Child[]) => void} */
function fill(id, ...children) {
  const element = document.getElementById(id);
  if (element) patch(element, children);
}

function draw() {
  const { view, route, needed } = opened();
  const gone = failure ? !(failure instanceof Refusal) : status?.running === false;
  const still = gone || frozen;
  document.body.classList.toggle("gone", gone);
  fill("alert", gone ? note(farewell(), "bad") : failure instanceof Refusal && note(failure.message, "warn"));
  if (!status) return;

  document.title = spellOut(`${gone ? "Gone: " : ""}${status.pipeline} · streamhost`);
  fill("heading", ...heading(status, gone));
  const tabs = [...VIEWS].map(([name, each]) =>
    html("a", { href: link(name), "aria-current": each === view && "page" }, each.title),
  );
  fill("tabs", ...tabs);
  fill("view", ...view.render({ status, rates, route, answer: answers.get(needed), still }));
}

function farewell() {
  const last = status ? ` These are its last figures, from ${moment(status.now)} UTC.` : "";
  return `The pipeline is gone: it has stopped, or cannot be reached.${last} The page will carry on if it comes back.`;
}

/** @type {(status: Status, gone: boolean) => Child[]} */
function heading({ pipeline, paused, side_run, started_at, now }, gone) {
  const live = paused ? badge("paused", "warn") : badge("running", "good");
  const facts = [side_run && "side run", started_at && `${gone ? "ran for" : "up"} ${between(started_at, now)}`];
  return [
    html("h1", {}, pipeline),
    gone ? badge("gone", "bad") : live,
    html("span", { class: "quiet" }, facts.filter(Boolean).join(" · ")),
  ];
}

const freeze = document.getElementById("freeze");
freeze?.addEventListener("click", () => {
  frozen = !frozen;
  freeze.setAttribute("aria-pressed", String(frozen));
  draw();
  if (!frozen) poll();
});
window.addEventListener("hashchange", () => {
  draw();
  poll();
});
document.addEventListener("visibilitychange", () => frozen || poll());
poll();
