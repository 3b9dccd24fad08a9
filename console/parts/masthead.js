// The bar above every page.

import { session } from "../lib/api.js";
import { h } from "../lib/dom.js";
import { go, href } from "../lib/route.js";
import { form, input } from "./form.js";
import { button } from "./widgets.js";

const links = ["Overview", "Sources", "Events", "Rejections", "Subscriptions", "Audit"].map((label) =>
  h("a", { href: `#/${label.toLowerCase()}` }, label),
);

const box = input("ref", { type: "search", placeholder: "Find by id…", "aria-label": "Find by id" });
const finder = form("finder", ({ ref }) => go(href("/find", { ref })), box);

export const brand = () =>
  h("span", { class: "brand" }, h("img", { src: "/console/icon.svg", alt: "" }), "Hookward");

export const masthead = h(
  "header",
  { class: "masthead", hidden: true },
  brand(),
  h("nav", { "aria-label": "Sections" }, links),
  finder,
  button("Sign out", session.close, { class: "small" }),
);

/** @param {string | null} section Null when nobody is signed in. */
export function showSection(section) {
  masthead.hidden = section === null;
  for (const link of links) link.ariaCurrent = link.hash === `#/${section}` ? "page" : null;
}
