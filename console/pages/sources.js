import { getStatus } from "../lib/api.js";
import { h } from "../lib/dom.js";
import { number, sum } from "../lib/format.js";
import { href, path } from "../lib/route.js";
import { countsOf, getTraffic } from "../lib/traffic.js";
import { catchUpState } from "../parts/catch-up.js";
import { sparkline } from "../parts/chart.js";
import { live } from "../parts/live.js";
import {
  badge,
  card,
  code,
  copyable,
  facts,
  heading,
  padded,
  prose,
  tally,
  when,
} from "../parts/widgets.js";

/** @import { Source, Traffic } from "../lib/types.js" */

/** @type {import("../lib/route.js").Page} */
export const sourcesPage = async ({ signal }) => [
  heading("Sources", { about: "Where providers send their webhooks." }),
  live(signal, async () => {
    const [status, traffic] = await Promise.all([getStatus(signal), getTraffic(24 * 60, signal)]);
    return status.sources.map((source) => sourceCard(source, traffic));
  }),
];

/**
 * @param {Source} source
 * @param {Traffic} traffic
 */
function sourceCard(source, traffic) {
  const { name } = source;
  const counts = countsOf(traffic, name);
  const recent = [
    [tally(sum(counts.accepted), href("/events", { source: name })), " accepted · "],
    `${number(sum(counts.duplicate))} duplicate · `,
    [tally(sum(counts.refused), href("/rejections", { source: name })), " refused"],
    sparkline(traffic, counts),
  ];
  const content = padded(
    copyable(source.url, `the URL of ${name}`),
    facts({
      Secret: source.secret_hint && prose(source.secret_hint),
      "Last matched": source.secrets.length > 0 && source.secrets.map(lastMatch),
      "Proxied to": source.proxy && [
        h("a", { href: href(path("sources", name)) }, code(source.proxy.upstream)),
        source.proxy.trouble && h("div", {}, badge("failing", "bad"), " ", source.proxy.trouble),
      ],
      "Catch-up": catchUpState(source),
      Subscribe: source.subscribe_hint && prose(source.subscribe_hint),
      "Rate limit": source.rate_limit ?? "None",
      "Try it": code(`hookward send ${name}`),
      "Last 24 hours": recent,
    }),
  );
  const aside = [
    !source.verifies && badge("unverified"),
    h("span", { class: "muted" }, source.title),
  ];
  return card(name, content, aside);
}

/** @param {Source["secrets"][number]} secret */
const lastMatch = ({ label, matched_at: at }) => h("div", {}, code(label), ": ", when(at) || "never");
