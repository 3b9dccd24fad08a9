import { getPage, getStatus } from "../lib/api.js";
import { h } from "../lib/dom.js";
import { href, path, pick } from "../lib/route.js";
import { filterBar } from "../parts/form.js";
import { live, liveSwitch } from "../parts/live.js";
import { deleteRejections, rescue } from "../parts/rescue.js";
import { pager, table } from "../parts/table.js";
import { button, card, code, empty, heading, prose, when } from "../parts/widgets.js";

/** @import { List, Rejection } from "../lib/types.js" */

/** @type {import("../lib/route.js").Page} */
export async function rejectionsPage({ query, signal }) {
  const { sources } = await getStatus(signal);
  const asked = pick(query, ["source", "code", "q", "cursor"]);
  const source = asked.get("source") ?? undefined;
  const which = { source, code: asked.get("code") ?? undefined, q: asked.get("q") ?? undefined };
  const isFiltered = Object.values(which).some(Boolean);
  const { control, paused } = liveSwitch();

  async function results() {
    /** @type {List<Rejection>} */
    const { items, next } = await getPage("/rejections", asked, signal);
    const none = asked.size
      ? empty("No rejection matches", "The log is bounded, so old ones drop out.")
      : empty("Nothing was refused", "A refused request appears here with its likely cause.");
    return [card(null, items.length ? rejectionTable(items) : none), pager("/rejections", asked, next)];
  }

  return [
    heading("Rejections", {
      about: "Why requests were turned away, or set aside as doubtful duplicates. Senders never see these diagnoses.",
      actions: [
        control,
        isFiltered && button("Delete matching…", () => deleteRejections(which), { class: "danger" }),
        button(`Rescue ${which.q ? "matching" : (source ?? which.code ?? "all")}…`, () => rescue(which)),
      ],
    }),
    filterBar("/rejections", asked, [
      { name: "source", label: "Source", choices: sources.map((it) => it.name) },
      { name: "code", label: "Code", example: "invalid_signature" },
      { name: "q", label: "Text in the body" },
    ]),
    live(signal, results, { paused }),
  ];
}

/** @param {Rejection} rejection */
const diagnosis = (rejection) => [
  h("a", { class: "sentence", href: href(path("rejections", rejection.id)) }, prose(rejection.diagnosis)),
  h("small", {}, code(rejection.code), rejection.client && ` from ${rejection.client}`),
];

/** @param {Rejection[]} rejections */
const rejectionTable = (rejections) =>
  table(rejections, (it) => it.id, [
    ["Received", (it) => when(it.received_at), "tight"],
    ["Source", (it) => it.source, "tight"],
    ["Diagnosis", diagnosis, "grow"],
    ["Rescuable", (it) => (it.rescuable ? "Yes" : "No"), "number"],
  ]);
