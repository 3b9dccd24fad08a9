// One booking, candidate, payment, check or event: what came, and where it stands.

import { get, getStatus, post } from "../lib/api.js";
import { h } from "../lib/dom.js";
import { href, path } from "../lib/route.js";
import { erase } from "../parts/erase.js";
import { live } from "../parts/live.js";
import { toast } from "../parts/toast.js";
import { badge, button, card, code, empty, heading, notice, prose, row, when } from "../parts/widgets.js";

/** @import { Delivery, Rejection, Timeline, TimelineEvent } from "../lib/types.js" */

/** @type {import("../lib/route.js").Page} */
export async function findPage({ query, signal }) {
  const ref = query.get("ref");
  if (!ref) {
    const advice = "Type the id of a booking, candidate, payment, check or event in the box above.";
    return [heading("Find"), card(null, empty("What are you looking for?", advice))];
  }
  const { role } = (await getStatus(signal)).token;
  const eraser = role === "admin" && button("Erase all of it…", () => erase(ref), { class: "danger" });
  return [
    heading(ref, { about: "Everything that is known about it, oldest first.", actions: eraser }),
    live(signal, async () => {
      /** @type {Timeline} */
      const { events, rejections, warnings } = await get(`/timeline?${new URLSearchParams({ ref })}`, signal);
      const steps = [
        ...events.map((it) => ({ at: it.received_at, step: eventStep(it, role !== "read") })),
        ...rejections.map((it) => ({ at: it.received_at, step: rejectionStep(it) })),
      ].toSorted((a, b) => Date.parse(a.at) - Date.parse(b.at));
      const list = h("ol", { class: "timeline" }, steps.map((it) => it.step));
      return [warnings.map((text) => notice("warn", prose(text))), card(null, steps.length ? list : nothing())];
    }),
  ];
}

const nothing = () =>
  empty(
    "Nothing has this id",
    "If the provider has the event, its webhook never came. Catch up under ",
    h("a", { href: "#/sources" }, "Sources"),
    ".",
  );

/** @type {(key: string, at: string, ...content: import("../lib/dom.js").Child[]) => HTMLElement} */
const step = (key, at, ...content) => h("li", { "data-key": key }, when(at), h("div", {}, content));

/** @type {(event: TimelineEvent, mayReplay: boolean) => HTMLElement} */
function eventStep({ source, id, type, received_at, verified, data, deliveries }, mayReplay) {
  const here = path("events", source, id);
  /** @param {Delivery} delivery */
  const standing = ({ destination, state, detail }) =>
    row(
      badge(state),
      h("span", {}, h("strong", {}, destination), detail && `: ${detail}`),
      state === "dead" &&
        mayReplay &&
        button("Replay", () => replay(here, destination), { class: "small", "data-key": destination }),
    );
  const fields = Object.entries(data).map(([name, value]) => `${name} ${value}`);
  return step(
    here,
    received_at,
    row(
      h("a", { href: href(here) }, h("strong", {}, type)),
      h("span", { class: "muted" }, `${source} `, code(id)),
      verified === "fetched" && badge("fetched: its webhook never came", "warn"),
    ),
    fields.length > 0 && h("small", {}, fields.join(" · ")),
    deliveries.length ? deliveries.map(standing) : h("small", {}, "No destination wanted it."),
  );
}

/** @param {Rejection} rejection */
const rejectionStep = ({ id, source, received_at, code: word, diagnosis }) =>
  step(
    `rejection ${id}`,
    received_at,
    row(
      h("a", { href: href(path("rejections", id)) }, h("strong", {}, "Refused request")),
      h("span", { class: "muted" }, source),
      badge(word, "bad"),
    ),
    h("p", {}, prose(diagnosis)),
  );

/** @type {(event: string, destination: string) => Promise<void>} */
async function replay(event, destination) {
  await post(`${event}/replay`, { destination });
  toast(`Queued for ${destination}.`);
}
