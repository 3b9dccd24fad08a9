import { change, get, getText, post } from "../lib/api.js";
import { h } from "../lib/dom.js";
import { href, path, reload } from "../lib/route.js";
import { attemptTable } from "../parts/attempts.js";
import { ask } from "../parts/dialog.js";
import { live } from "../parts/live.js";
import { replayOne } from "../parts/replay.js";
import { table } from "../parts/table.js";
import { jsonViewer } from "../parts/viewer.js";
import {
  badge,
  button,
  card,
  code,
  copyButton,
  empty,
  facts,
  heading,
  notice,
  padded,
  when,
} from "../parts/widgets.js";

/** @import { Delivery, EventDetail } from "../lib/types.js" */

/** @type {import("../lib/route.js").Page} */
export async function eventPage({ params: [source, id], signal }) {
  const here = path("events", source, id);
  /** @type {() => Promise<EventDetail>} */
  const getEvent = () => get(here, signal);
  const event = await getEvent();
  const text = event.event && (await getText(`${here}/cloudevent`, signal));
  const actions = text && !event.erased && [
    button("Erase…", () => erase(here), { class: "danger" }),
    button("Replay…", () => replayOne(source, id), { class: "primary" }),
  ];
  return [
    heading(event.type, { back: ["Events", href("/events")], actions }),
    event.erased && notice("warn", "The payload is gone, so this event cannot be replayed."),
    live(signal, async () => {
      const latest = await getEvent();
      return [
        card(null, padded(attributes(latest))),
        latest.proxy_attempts && card("Proxied", attemptTable(latest.proxy_attempts)),
        deliveriesCard(here, latest.deliveries),
      ];
    }),
    text
      ? card("CloudEvent", jsonViewer(text, "CloudEvent"), copyButton(text, "the exact text"))
      : card("CloudEvent", empty("Not shown", "This token's role may not see payloads.")),
  ];
}

/** @param {EventDetail} event */
const attributes = ({ id, source, subject, received_at, status, traceparent }) =>
  facts({
    Id: [code(id), " ", h("a", { href: href("/find", { ref: id }) }, "Timeline")],
    Source: h("a", { href: href("/events", { source }) }, source),
    Subject: subject && h("a", { href: href("/events", { subject }) }, code(subject)),
    Received: [when(received_at), h("span", { class: "muted" }, ` (${received_at})`)],
    Status: badge(status),
    Trace: traceparent && code(traceparent),
  });

/**
 * @param {string} event Its path.
 * @param {Delivery[]} deliveries
 */
function deliveriesCard(event, deliveries) {
  /** @param {Delivery} delivery */
  const actions = ({ destination, state }) =>
    (state === "pending" || state === "dead") &&
    button("Discard…", () => discard(event, destination), {
      class: "small",
      "data-key": "Discard",
      "aria-label": `Discard: ${destination}`,
    });
  const list = table(deliveries, (it) => it.destination, [
    ["Destination", (it) => h("strong", {}, it.destination), "tight"],
    ["State", (it) => [badge(it.state), it.detail && h("small", {}, it.detail)]],
    ["Attempts", (it) => it.attempts, "number"],
    ["Last try", (it) => when(it.tried_at), "number"],
    ["Next try", (it) => it.state === "pending" && when(it.due_at), "number"],
    ["Actions", actions, "actions"],
  ]);
  const none = empty("Unwanted", "No destination wanted it when it arrived.");
  return card("Deliveries", deliveries.length ? list : none);
}

/** @type {(event: string, destination: string) => void} */
const discard = (event, destination) =>
  ask({
    title: "Discard this delivery?",
    content: h("p", {}, `It will not go to ${destination}. It stays stored, and can be replayed.`),
    verb: "Discard",
    danger: true,
    act: () => post(`${event}/discard`, { destination }),
    done: reload,
  });

/** @param {string} event Its path. */
const erase = (event) =>
  ask({
    title: "Erase this event's payload?",
    content: h(
      "p",
      {},
      "This cannot be undone, and the event can no longer be replayed. ",
      "Deliveries still pending will not carry the payload. ",
      "Its id is kept, so a repeat from the provider is still a duplicate.",
    ),
    verb: "Erase",
    danger: true,
    act: () => change("DELETE", event),
    done: reload,
  });
