// Creating and editing a subscription.

import { change, post } from "../lib/api.js";
import { path } from "../lib/route.js";
import { ask, tell } from "./dialog.js";
import { field, input, select } from "./form.js";
import { toast } from "./toast.js";
import { copyable, notice } from "./widgets.js";

/** @import { Subscription } from "../lib/types.js" */

/** @type {[string, string][]} */
const FORMATS = [
  ["cloudevent", "The CloudEvent"],
  ["original", "The provider's payload alone"],
];

/** @type {[string, string][]} */
const ORDERS = [
  ["", "Any"],
  ["subject", "In order for each subject"],
];

/** @param {Subscription} [old] */
const fields = (old) => [
  field(
    "URL",
    input("url", { type: "url", required: true, value: old?.url, placeholder: "https://" }),
  ),
  field(
    "Event types",
    input("events", { value: old?.events.join(", "), placeholder: "All" }),
    "Patterns such as `payment.#`, with commas between. `*` is one word and `#` any number.",
  ),
  field("Sources", input("sources", { value: old?.sources.join(", "), placeholder: "All" })),
  field(
    "When",
    input("when", { value: old?.when?.replaceAll("\n", " "), placeholder: "Always" }),
    "A CEL expression, such as `data.amount >= 10000`.",
  ),
  field("Order", select("order_by", ORDERS, old?.order_by ?? "")),
  field(
    "Partitions",
    input("partitions", { type: "number", min: 1, value: old?.partitions, placeholder: "1" }),
    "How many gateways may deliver to it at once.",
  ),
  field("Body", select("format", FORMATS, old?.format)),
  field(
    "Sign as",
    input("sign_as", { value: old?.sign_as, placeholder: "standard-webhooks" }),
    "A provider that signs with HMAC, such as `stripe`, keeps an existing handler working.",
  ),
  field(
    "Secret",
    input("secret", { type: "password", autocomplete: "new-password" }),
    old ? "Leave it empty to keep the present one." : "Leave it empty to have one made.",
  ),
];

/** @param {import("./form.js").Values} values */
const settings = ({ url, events, sources, when, order_by, partitions, format, sign_as, secret }) => ({
  url,
  events: events.match(/[^\s,]+/g) ?? ["#"],
  sources: sources.match(/[^\s,]+/g) ?? [],
  when,
  order_by,
  partitions: Number(partitions || 1),
  format,
  sign_as: sign_as || "standard-webhooks",
  secret: secret || undefined,
});

/** @type {(title: string, saved: Subscription) => void} */
function report(title, { secret }) {
  if (!secret) return toast(`${title}.`);
  tell(
    title,
    notice("warn", "Give this signing secret to the receiver now. It is not shown again."),
    copyable(secret, "the secret"),
  );
}

export const createSubscription = () =>
  ask({
    title: "New subscription",
    content: fields(),
    verb: "Create",
    act(values) {
      // For a new subscription the API takes an empty filter for a slip, so those are left out.
      const { sources, when, ...rest } = settings(values);
      return post("/webhooks", { ...rest, ...(sources.length > 0 && { sources }), ...(when.trim() && { when }) });
    },
    done: (saved) => report("Subscription created", saved),
  });

/** @param {Subscription} old */
export const editSubscription = (old) =>
  ask({
    title: "Edit subscription",
    content: fields(old),
    verb: "Save",
    act(values) {
      // The API hides a URL's password, so sending the URL back would remove it.
      const url = values.url === old.url ? undefined : values.url;
      return change("PATCH", path("webhooks", old.id), { ...settings(values), url });
    },
    done: (saved) => report("Subscription saved", saved),
  });
