// Verifying refused requests again after a secret is fixed, or deleting them.

import { post } from "../lib/api.js";
import { h } from "../lib/dom.js";
import { count, number } from "../lib/format.js";
import { ask, tell } from "./dialog.js";
import { toast } from "./toast.js";
import { facts, notice } from "./widgets.js";

/** @import { Rescue } from "../lib/types.js" */
/** @typedef {{ source?: string, code?: string, q?: string, id?: number }} Which */

/** @type {(result: Rescue, admitted: string) => import("../lib/dom.js").Child} */
const account = (result, admitted) => [
  facts({
    [admitted]: number(result.admitted),
    "Already stored": number(result.duplicates),
    "Still refused": number(result.still_refused),
    "Cannot be rescued": number(result.not_rescuable),
    "Doubtful duplicates left": result.doubtful > 0 && number(result.doubtful),
    "Not kept in the log": result.not_kept > 0 && number(result.not_kept),
  }),
  result.doubtful > 0 &&
    h("p", { class: "muted" }, "To rescue a doubtful duplicate, open it in the list."),
  result.not_rescuable > 0 &&
    h(
      "p",
      { class: "muted" },
      "A rescue needs the whole request. Credentials are never kept, nor is a body that holds a ",
      "redacted field, and kept bodies expire. Ask the provider to send those again.",
    ),
];

/**
 * @param {Which} which
 * @param {() => void} [whenRescued]
 */
export async function rescue(which, whenRescued) {
  /** @type {Rescue} */
  const trial = await post("/rejections/retry", { ...which, dry_run: true });
  if (trial.admitted === 0) {
    const advice = "Fix what the diagnosis names, reload the gateway, then try again.";
    tell(
      "No new event would be stored",
      trial.still_refused > 0 && notice("warn", advice),
      account(trial, "Would be stored"),
    );
    return;
  }
  ask({
    title: `Rescue ${count(trial.admitted, "request")}?`,
    content: [
      h(
        "p",
        {},
        "Each request is verified again, using the time when it arrived. Those that pass are stored and delivered. A doubtful ",
        "duplicate is delivered under an id of its own, marked as a possible duplicate.",
      ),
      account(trial, "Would be stored"),
    ],
    verb: "Rescue",
    act: () => post("/rejections/retry", which),
    done: (/** @type {Rescue} */ result) => {
      if (result.still_refused === 0) whenRescued?.();
      tell(`Rescued ${count(result.admitted, "request")}`, account(result, "Admitted"));
    },
  });
}

/**
 * @param {Which} which
 * @param {() => void} [whenDeleted]
 */
export async function deleteRejections(which, whenDeleted) {
  /** @type {{ deleted: number }} */
  const { deleted } = await post("/rejections/delete", { ...which, dry_run: true });
  ask({
    title: `Delete ${count(deleted, "refused request")}?`,
    content: h("p", {}, "This cannot be undone, and they can no longer be rescued."),
    verb: "Delete",
    danger: true,
    act: () => post("/rejections/delete", which),
    done: () => {
      toast("Deleted.");
      whenDeleted?.();
    },
  });
}
