import { getStatus } from "../lib/api.js";
import { h } from "../lib/dom.js";
import { bytes, duration, number, sum } from "../lib/format.js";
import { href } from "../lib/route.js";
import { countsOf, getTraffic } from "../lib/traffic.js";
import { chart, sparkline } from "../parts/chart.js";
import { overdueCard, queuesCard, queuesOf } from "../parts/consumers.js";
import { destinationsCard } from "../parts/destinations.js";
import { live } from "../parts/live.js";
import { table } from "../parts/table.js";
import { card, heading, notice, padded, problem, prose, tally } from "../parts/widgets.js";
import { firstRunPage } from "./first-run.js";

/** @import { Status, Traffic } from "../lib/types.js" */

const RANGES = new Map([
  ["1h", 60],
  ["6h", 6 * 60],
  ["24h", 24 * 60],
  ["7d", 7 * 24 * 60],
]);

/** @type {import("../lib/route.js").Page} */
export async function overviewPage(visit) {
  const { query, signal } = visit;
  if (!(await getStatus(signal)).has_events) return firstRunPage(visit);
  const [range, minutes] = [...RANGES].find(([it]) => it === query.get("range")) ?? [...RANGES][0];
  // Asked for once, since it reads every check and changes only by the day.
  const overdue = overdueCard(signal).catch(problem);
  return [
    heading("Overview", { actions: rangeChoice(range) }),
    live(signal, async () => {
      const [status, traffic] = await Promise.all([getStatus(signal), getTraffic(minutes, signal)]);
      return [
        !status.ready && notice("bad", "The gateway cannot store events, and answers 503."),
        queuesOf(status).map(({ trouble }) => trouble && notice("bad", trouble)),
        status.sources.map(({ name, catch_up_trouble: it }) => it && notice("bad", prose(`Catch-up of ${name}: ${it}`))),
        status.sources.map(({ proxy }) => proxy?.trouble && notice("bad", proxy.trouble)),
        status.warnings.map((text) => notice("warn", prose(text))),
        totals(status, traffic),
        trafficCard(traffic),
        destinationsCard(status),
        queuesCard(status),
        await overdue,
        sourcesCard(traffic, range),
        colophon(status),
      ];
    }),
  ];
}

/** @param {string} chosen */
const rangeChoice = (chosen) =>
  h(
    "nav",
    { class: "segments", "aria-label": "Time range" },
    [...RANGES.keys()].map((range) => {
      const link = { id: `range-${range}`, href: href("/overview", { range }) };
      return h("a", { ...link, "aria-current": range === chosen && "true" }, range);
    }),
  );

/**
 * @param {Status} status
 * @param {Traffic} traffic
 */
function totals({ destinations }, traffic) {
  const { accepted, duplicate, refused } = countsOf(traffic);
  /** @type {(label: string, values: number[], key?: string) => HTMLElement} */
  const total = (label, values, key) =>
    h("div", { class: "card" }, h("dt", { class: key }, label), h("dd", {}, number(sum(values))));
  const backlog = (/** @type {"pending" | "dead"} */ state) => destinations.map((it) => it[state]);
  return h(
    "dl",
    { class: "totals" },
    total("Accepted", accepted, "accepted"),
    total("Duplicates", duplicate, "duplicate"),
    total("Refused", refused, "refused"),
    total("Pending now", backlog("pending")),
    total("Dead now", backlog("dead")),
  );
}

/** @param {Traffic} traffic */
function trafficCard(traffic) {
  const step = traffic.step_seconds === 60 ? "minute" : duration(traffic.step_seconds);
  return card("Requests", padded(chart(traffic)), h("span", { class: "muted" }, `per ${step}`));
}

/**
 * @param {Traffic} traffic
 * @param {string} since
 */
function sourcesCard(traffic, since) {
  /** @type {(source: string) => string} */
  const events = (source) => href("/events", { source, since });
  /** @type {(source: string) => string} */
  const rejections = (source) => href("/rejections", { source });
  const busiestFirst = traffic.sources.toSorted((a, b) => sum(b.accepted) - sum(a.accepted));
  const list = table(busiestFirst, (it) => it.source, [
    ["Name", (it) => h("strong", {}, it.source === "(none)" ? "Unknown" : it.source), "tight"],
    ["Requests", (it) => sparkline(traffic, it), "grow"],
    ["Accepted", (it) => tally(sum(it.accepted), events(it.source)), "number"],
    ["Duplicates", (it) => number(sum(it.duplicate)), "number"],
    ["Refused", (it) => tally(sum(it.refused), rejections(it.source)), "number"],
  ]);
  return traffic.sources.length > 0 && card("Sources", list);
}

/** @param {Status} status */
function colophon({ version, store }) {
  const parts = [
    `Hookward ${version}`,
    store.kind === "sqlite" ? "SQLite" : "PostgreSQL",
    store.free_bytes !== null && `${bytes(store.free_bytes)} free`,
    `events kept for ${duration(store.retention_seconds)}`,
  ];
  return h("footer", { class: "muted" }, parts.filter(Boolean).join(" · "));
}
