// Sending events again.

import { get, getStatus, post } from "../lib/api.js";
import { h } from "../lib/dom.js";
import { count, number } from "../lib/format.js";
import { path } from "../lib/route.js";
import { ask, tell } from "./dialog.js";
import { field, input, select } from "./form.js";
import { live } from "./live.js";
import { toast } from "./toast.js";
import { code, facts, notice } from "./widgets.js";

/** @import { Replay, Status } from "../lib/types.js" */

/** @param {Status} status */
export const configuredDestinations = ({ destinations }) =>
  destinations.filter(({ state }) => state !== "removed" && state !== "held").map((it) => it.name);

/** @type {(status: Status, chosen?: string) => HTMLElement} */
function targetField(status, chosen) {
  const names = configuredDestinations(status);
  return field(
    "Send to",
    select("to", [["", "Every destination that wants it"], ...names], chosen),
  );
}

/**
 * @param {string} source
 * @param {string} id
 */
export async function replayOne(source, id) {
  ask({
    title: "Replay this event?",
    content: [
      h("p", {}, "It keeps its id, so a consumer that remembers ids will skip it."),
      targetField(await getStatus()),
    ],
    verb: "Replay",
    act: ({ to }) => post(path("events", source, id, "replay"), { destination: to || undefined }),
    done: (/** @type {{ destinations: string[] }} */ { destinations }) =>
      toast(`Queued for ${destinations.join(", ")}.`),
  });
}

/**
 * @param {Record<string, string>} filter
 * @param {string} [target]
 */
export async function replayMatching(filter, target) {
  const status = await getStatus();
  // Events that arrive while the operator reads the count must not join the replay.
  const counted = { until: status.now, ...filter };
  /** @type {Replay} */
  const { matched, erased } = await post("/replays", { ...counted, to: target, dry_run: true });
  if (matched === erased) {
    tell("Nothing to replay", h("p", {}, "No event that still has its payload matches."));
    return;
  }
  const terms = Object.entries(filter).map(([key, value]) => [key, code(value)]);
  ask({
    title: `Replay ${count(matched - erased, "event")}?`,
    content: [
      terms.length
        ? facts(Object.fromEntries(terms))
        : notice("warn", "No filter is set: this is every stored event."),
      erased > 0 && h("p", {}, `Left out: ${count(erased, "erased event")}.`),
      targetField(status, target),
      field(
        "Events per second",
        input("rate", { type: "number", min: 1, placeholder: "The gateway's default" }),
        "While live events are waiting too, replays get one delivery in four.",
      ),
    ],
    verb: "Replay",
    act: ({ to, rate }) =>
      post("/replays", { ...counted, to: to || undefined, rate: Number(rate) || undefined }),
    done: showProgress,
  });
}

/** @param {Replay} replay */
function showProgress({ id, queued }) {
  if (id === null || queued === 0) {
    tell("Nothing was queued", h("p", {}, "No destination wants these events."));
    return;
  }
  const watching = new AbortController();
  const progress = live(watching.signal, async () => {
    /** @type {{ pending: number }} */
    const { pending } = await get(path("replays", id), watching.signal);
    const done = queued - pending;
    const state = pending ? "The replay continues if you close this dialog." : "Finished.";
    return [
      h("progress", { max: queued, value: done, "aria-label": "Progress" }),
      h("p", { role: "status" }, `Deliveries done: ${number(done)} of ${number(queued)}. ${state}`),
    ];
  });
  tell("Replay", progress).addEventListener("close", () => watching.abort());
}
