import { getPage, getStatus } from "../lib/api.js";
import { h } from "../lib/dom.js";
import { href, path, pick } from "../lib/route.js";
import { filterBar } from "../parts/form.js";
import { live, liveSwitch } from "../parts/live.js";
import { replayMatching } from "../parts/replay.js";
import { pager, table } from "../parts/table.js";
import { badge, button, card, code, empty, heading, prose, when } from "../parts/widgets.js";

/** @import { EventSummary, List, Status } from "../lib/types.js" */

const STATUSES = ["pending", "delivered", "dead", "discarded", "unwanted"];

/** @param {Status} status */
const filtersFor = ({ sources, destinations }) => [
  { name: "q", label: "Text in the payload", example: "A booking, an address, an amount" },
  { name: "id", label: "Event id" },
  { name: "subject", label: "Subject" },
  { name: "type", label: "Type", example: "payment.*" },
  { name: "source", label: "Source", choices: sources.map((it) => it.name) },
  { name: "destination", label: "Destination", choices: destinations.map((it) => it.name) },
  { name: "status", label: "Status", choices: STATUSES },
  { name: "since", label: "Since", example: "2h, or 2026-01-31" },
  { name: "until", label: "Until", example: "Now" },
];

/** @type {import("../lib/route.js").Page} */
export async function eventsPage({ query, signal }) {
  const filters = filtersFor(await getStatus(signal));
  const keys = filters.map(({ name }) => name);
  const [filter, asked] = [pick(query, keys), pick(query, [...keys, "cursor"])];
  const { control, paused } = liveSwitch();
  const replay = button(filter.size ? "Replay matching…" : "Replay all…", () =>
    replayMatching(Object.fromEntries(filter)),
  );

  async function results() {
    /** @type {List<EventSummary>} */
    const { items, next } = await getPage("/events", asked, signal);
    const none = asked.size
      ? empty(
          "No event matches",
          "It may be among the ",
          h("a", { href: "#/rejections" }, "rejections"),
          ".",
        )
      : empty("No events yet", prose("`hookward send SOURCE` sends a signed sample."));
    return [card(null, items.length ? eventTable(items) : none), pager("/events", asked, next)];
  }

  return [
    heading("Events", { actions: [control, replay] }),
    filterBar("/events", filter, filters),
    live(signal, results, { paused }),
  ];
}

/** @param {EventSummary} event */
const pathOf = ({ source, id }) => path("events", source, id);

/** @param {EventSummary[]} events */
const eventTable = (events) =>
  table(events, pathOf, [
    ["Received", (it) => when(it.received_at), "tight"],
    ["Source", (it) => it.source, "tight"],
    ["Type", (it) => it.type, "clip"],
    ["Id", (it) => h("a", { href: href(pathOf(it)) }, code(it.id)), "clip"],
    ["Subject", (it) => it.subject && code(it.subject), "clip muted"],
    ["Status", (it) => badge(it.status), "tight"],
  ]);
