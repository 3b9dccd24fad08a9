// Shows the page that the address names, or the sign-in form.

import { session } from "./lib/api.js";
import { h } from "./lib/dom.js";
import { current, onRoute, reload } from "./lib/route.js";
import { auditPage } from "./pages/audit.js";
import { destinationPage } from "./pages/destination.js";
import { eventPage } from "./pages/event.js";
import { eventsPage } from "./pages/events.js";
import { findPage } from "./pages/find.js";
import { overviewPage } from "./pages/overview.js";
import { proxyPage } from "./pages/proxy.js";
import { rejectionPage } from "./pages/rejection.js";
import { rejectionsPage } from "./pages/rejections.js";
import { signInPage } from "./pages/sign-in.js";
import { sourcesPage } from "./pages/sources.js";
import { subscriptionPage } from "./pages/subscription.js";
import { subscriptionsPage } from "./pages/subscriptions.js";
import { closeDialogs } from "./parts/dialog.js";
import { masthead, showSection } from "./parts/masthead.js";
import { toasts } from "./parts/toast.js";
import { button, empty, heading, problem } from "./parts/widgets.js";

/** @type {Map<string, import("./lib/route.js").Page>} */
const PAGES = new Map([
  ["overview", overviewPage],
  ["destinations/*", destinationPage],
  ["find", findPage],
  ["audit", auditPage],
  ["sources", sourcesPage],
  ["sources/*", proxyPage],
  ["events", eventsPage],
  ["events/*/*", eventPage],
  ["rejections", rejectionsPage],
  ["rejections/*", rejectionPage],
  // For bookmarks: these were the pages' addresses in release 027c124.
  ["refusals", rejectionsPage],
  ["refusals/*", rejectionPage],
  ["subscriptions", subscriptionsPage],
  ["subscriptions/*", subscriptionPage],
]);

const notFoundPage = async () => [
  heading("No such page"),
  empty("Nothing lives at this address", h("a", { href: "#/" }, "Go to the overview")),
];

const main = h("main", {});
let visit = new AbortController();

async function show() {
  visit.abort();
  visit = new AbortController();
  const { signal } = visit;
  const { section, params, query } = current();
  const pattern = section + "/*".repeat(params.length);
  const page = session.isOpen() ? (PAGES.get(pattern) ?? notFoundPage) : signInPage;
  closeDialogs();
  showSection(session.isOpen() ? section : null);

  const content = await page({ params, query, signal }).catch((error) => [
    heading("This page cannot be shown"),
    problem(error),
    h("p", {}, button("Try again", reload)),
  ]);
  if (!signal.aborted) present(content);
}

/**
 * Focus stays on a control that the new page also has, such as a filter; else it goes to the top.
 * @param {import("./lib/dom.js").Child} content
 */
function present(content) {
  const focused = document.activeElement?.id;
  main.replaceChildren(h("div", { class: "page" }, content));
  const title = main.querySelector("h1");
  document.title = `${title?.textContent} · Hookward`;
  const kept = focused ? document.getElementById(focused) : null;
  /** @type {HTMLElement | null} */
  const wanted = main.querySelector("[data-focus]");
  if (!kept) scrollTo(0, 0);
  (kept ?? wanted ?? title)?.focus({ preventScroll: true });
}

document.body.append(masthead, main, toasts);
onRoute(show);
show();
