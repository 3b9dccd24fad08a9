import { get, getStatus } from "../lib/api.js";
import { h } from "../lib/dom.js";
import { reload } from "../lib/route.js";
import { destinationsCard } from "../parts/destinations.js";
import { live } from "../parts/live.js";
import { card, copyable, facts, heading, notice, padded, prose } from "../parts/widgets.js";

/** @import { List, Rejection, Source } from "../lib/types.js" */

/** @type {import("../lib/route.js").Page} */
export const firstRunPage = async ({ signal }) => [
  heading("Waiting for the first event", {
    about: "The gateway is running. This page becomes the overview as soon as an event is stored.",
  }),
  live(signal, async () => {
    const status = await getStatus(signal);
    if (status.has_events) reload();
    /** @type {List<Rejection>} */
    const rejections = await get("/rejections?limit=1", signal);
    return [
      status.warnings.map((text) => notice("warn", prose(text))),
      rejections.items.map(refused),
      steps(status.sources),
      destinationsCard(status),
    ];
  }),
];

/** @param {Rejection} rejection */
const refused = ({ diagnosis }) =>
  notice(
    "warn",
    h("a", { href: "#/rejections" }, "A request came, but was refused."),
    " ",
    prose(diagnosis),
  );

/** @param {Source[]} sources */
function steps(sources) {
  const urls = sources.map(({ name, url }) => [name, copyable(url, `the URL of ${name}`)]);
  return [
    card(
      "1. Send yourself a sample",
      padded(
        h("p", {}, "Run this beside the gateway. It signs a sample as the provider would."),
        copyable(`hookward send ${sources[0].name}`, "the command"),
      ),
    ),
    card(
      "2. Give each provider its URL",
      padded(
        h(
          "p",
          {},
          prose("Providers need a public address: set `server.public_url` to see yours here. "),
          h("a", { href: "#/sources" }, "Sources"),
          " says where each one keeps its secret.",
        ),
        facts(Object.fromEntries(urls)),
      ),
    ),
  ];
}
