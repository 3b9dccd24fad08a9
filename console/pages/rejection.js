import { get, getStatus } from "../lib/api.js";
import { h } from "../lib/dom.js";
import { bytes } from "../lib/format.js";
import { go, href, path } from "../lib/route.js";
import { deleteRejections, rescue } from "../parts/rescue.js";
import { headerList, textViewer } from "../parts/viewer.js";
import {
  button,
  card,
  code,
  empty,
  facts,
  heading,
  padded,
  prose,
  when,
} from "../parts/widgets.js";

/** @type {import("../lib/route.js").Page} */
export async function rejectionPage({ params: [id], signal }) {
  /** @type {import("../lib/types.js").RejectionDetail} */
  const rejection = await get(path("rejections", id), signal);
  const { role } = (await getStatus(signal)).token;
  const { source, rescuable, body } = rejection;
  const absence = role === "read" ? "This token's role may not see it" : "Not kept";
  const remove = () => deleteRejections({ id: rejection.id }, () => go(href("/rejections")));
  const isDoubtful = rejection.code === "doubtful_duplicate";
  const prospect = h("span", {}, `Possible ${isDoubtful ? "now" : "once the cause is fixed"}.`);
  const rescuer = button("Rescue…", () => rescue({ id: rejection.id }, showRescued), {
    class: "primary",
  });
  const showRescued = () => {
    prospect.textContent = "Done. It is no longer in this log.";
    rescuer.remove();
  };
  const summary = facts({
    Source: h("a", { href: href("/rejections", { source }) }, source),
    Received: when(rejection.received_at),
    From: rejection.client,
    Target: code(rejection.target),
    Code: code(rejection.code),
    Finding: code(rejection.finding),
    Size: bytes(rejection.size),
    Rescue: rescuable
      ? prospect
      : ["Not possible: ", prose(rejection.why_not ?? "the request was not kept")],
  });
  return [
    heading(isDoubtful ? "Doubtful duplicate" : "Refused request", {
      back: ["Rejections", href("/rejections")],
      actions: [role === "admin" && button("Delete…", remove, { class: "danger" }), rescuable && role !== "read" && rescuer],
    }),
    h("p", { class: "notice warn diagnosis" }, prose(rejection.diagnosis)),
    card(null, padded(summary)),
    !isDoubtful && role !== "read" && card("Headers", padded(headerList(rejection.headers))),
    card("Body", body ? textViewer(body, "Body") : empty(body === null ? absence : "Empty")),
  ];
}
