// Erasing all about one person or payment.

import { post } from "../lib/api.js";
import { h } from "../lib/dom.js";
import { count } from "../lib/format.js";
import { ask, tell } from "./dialog.js";
import { field, select } from "./form.js";
import { notice, prose } from "./widgets.js";

/** @import { Erasure } from "../lib/types.js" */

/** @param {Erasure} erasure */
const extent = ({ events, rejections }) =>
  `${count(events.length, "event")} and ${count(rejections.length, "refused request")}`;

/** @param {Erasure} erasure */
const outOfReach = ({ out_of_reach: places }) => [
  h("h3", {}, "This does not erase"),
  h("ul", {}, places.map((place) => h("li", {}, prose(place)))),
];

/** @param {string} ref */
export function erase(ref) {
  ask({
    title: `Erase all about ${ref}?`,
    content: field(
      "Look for it",
      select("scan", [
        ["", "By the index, at once"],
        ["yes", "In every payload too, which is slow"],
      ]),
      "The next step shows what would be erased.",
    ),
    verb: "Continue",
    act: async ({ scan }) => {
      const asked = { ref, scan: Boolean(scan) };
      /** @type {Erasure} */
      const trial = await post("/erasures", { ...asked, dry_run: true });
      return { asked, trial };
    },
    done: ({ asked, trial }) => confirm(asked, trial),
  });
}

/** @type {(asked: object, trial: Erasure) => void} */
function confirm(asked, trial) {
  if (trial.undelivered > 0) {
    const advice = "Let them be delivered, or discard them, and erase again.";
    tell("It cannot be erased yet", notice("warn", `Pending or dead: ${count(trial.undelivered, "event")}. ${advice}`));
    return;
  }
  ask({
    title: `Erase ${extent(trial)}?`,
    content: [
      h("p", {}, "This cannot be undone. The events' ids stay, so a repeat is still a duplicate."),
      outOfReach(trial),
    ],
    verb: "Erase",
    danger: true,
    act: () => post("/erasures", asked),
    done: (/** @type {Erasure} */ done) => tell(`Erased ${extent(done)}`, outOfReach(done)),
  });
}
