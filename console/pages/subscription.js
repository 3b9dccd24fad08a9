import { change, get, getStatus, post } from "../lib/api.js";
import { h } from "../lib/dom.js";
import { go, href, path } from "../lib/route.js";
import { attemptsCard, responseOf, result, took } from "../parts/attempts.js";
import { ask, tell } from "../parts/dialog.js";
import { field, select } from "../parts/form.js";
import { live } from "../parts/live.js";
import { editSubscription } from "../parts/subscription-form.js";
import { backlogOf, stateOf } from "../parts/subscription-state.js";
import { toast } from "../parts/toast.js";
import { button, card, code, facts, heading, padded, when } from "../parts/widgets.js";

/** @import { List, Probe, Status, Subscription } from "../lib/types.js" */

/** @type {import("../lib/route.js").Page} */
export async function subscriptionPage(visit) {
  const { params, signal } = visit;
  const [id] = params;
  /** @type {() => Promise<Subscription>} */
  const getSubscription = () => get(path("webhooks", id), signal);
  const { destination } = await getSubscription();
  return [
    heading(destination, { back: ["Subscriptions", href("/subscriptions")] }),
    live(signal, async () => {
      const [subscription, status] = await Promise.all([getSubscription(), getStatus(signal)]);
      return card("Subscription", padded(summary(subscription, status)), actions(subscription));
    }),
    attemptsCard(path("webhooks", id), path("subscriptions", id), visit),
  ];
}

/** @type {(subscription: Subscription, status: Status) => HTMLElement} */
const summary = (it, status) =>
  facts({
    URL: code(it.url),
    State: stateOf(it, status),
    "Event types": code(it.events.join(", ")),
    Sources: it.sources.length > 0 && code(it.sources.join(", ")),
    When: it.when && code(it.when),
    Order: it.order_by && "In order for each subject",
    Partitions: it.partitions !== 1 && it.partitions,
    Body: it.template
      ? code(it.template)
      : it.format === "original"
        ? "The provider's payload alone"
        : "The CloudEvent",
    Authentication: [...it.header_names, ...(it.uses_oauth2 ? ["OAuth 2"] : [])].join(", ") || null,
    "Signed as": it.sign_as,
    Pending: backlogOf(it, status, "pending"),
    Dead: backlogOf(it, status, "dead"),
    Created: when(it.created_at),
  });

/** @param {Subscription} it */
const actions = (it) => [
  button("Send a test…", () => test(it)),
  button(it.active ? "Pause" : "Resume", () => toggle(it)),
  button("Edit…", () => editSubscription(it)),
  button("Delete…", () => remove(it), { class: "danger" }),
];

/** @param {Subscription} subscription */
async function toggle({ id, active }) {
  await change("PATCH", path("webhooks", id), { active: !active });
  toast(active ? "Paused." : "Resumed.");
}

/** @param {Subscription} subscription */
async function test({ id }) {
  /** @type {List<{ type: string }>} */
  const { items } = await get("/event-types");
  const types = items.map(({ type }) => type);
  ask({
    title: "Send a test event",
    content: field("Type", select("type", [["", "A plain test"], ...types])),
    verb: "Send",
    act: ({ type }) => post(path("webhooks", id, "test"), { event_type: type || undefined }),
    done: (/** @type {Probe} */ probe) =>
      tell(
        probe.ok ? "The test event was delivered" : "The test failed",
        facts({ Result: result(probe), Took: took(probe) }),
        responseOf(probe),
      ),
  });
}

/** @param {Subscription} subscription */
const remove = ({ id, url }) =>
  ask({
    title: "Delete this subscription?",
    content: h("p", {}, code(url), " will get no more events, and its pending deliveries will be discarded."),
    verb: "Delete",
    danger: true,
    act: () => change("DELETE", path("webhooks", id)),
    done: () => go(href("/subscriptions")),
  });
