// The admin API's answers, as far as the console reads them. /v1/openapi.json is the full account.

/**
 * @template T
 * @typedef {{ items: T[], next: string | number | null }} List
 */

/**
 * @typedef {object} Status
 * @property {string} version
 * @property {string} now
 * @property {boolean} ready
 * @property {boolean} has_events
 * @property {{ kind: string, free_bytes: number | null, retention_seconds: number }} store
 * @property {string[]} warnings
 * @property {Source[]} sources
 * @property {Destination[]} destinations
 * @property {{ name: string, role: "read" | "operate" | "admin" }} token
 */

/**
 * @typedef {object} Source
 * @property {string} name
 * @property {string} title
 * @property {string} url
 * @property {string | null} rate_limit
 * @property {boolean} verifies
 * @property {string | null} secret_hint
 * @property {string | null} subscribe_hint
 * @property {{ label: string, matched_at: string | null }[]} secrets
 * @property {{ through: string, missed: number } | null} catch_up
 * @property {string | null} catch_up_trouble
 * @property {{ upstream: string, trouble: string | null } | null} proxy
 */

/**
 * @typedef {object} Queue
 * @property {string} name
 * @property {number} messages
 * @property {number} consumers
 * @property {string | null} trouble
 */

/**
 * @typedef {object} Destination
 * @property {string} name
 * @property {string | null} type
 * @property {"up" | "down" | "disabled" | "paused" | "removed" | "held"} state
 * @property {string | null} reason
 * @property {number} pending
 * @property {number} dead
 * @property {string | null} waiting_since
 * @property {Queue[]} [queues]
 */

/**
 * @typedef {Record<"accepted" | "duplicate" | "refused", number[]>} Counts
 * @typedef {object} Traffic
 * @property {string} start
 * @property {number} step_seconds
 * @property {(Counts & { source: string })[]} sources
 */

/**
 * @typedef {object} EventSummary
 * @property {string} source
 * @property {string} id
 * @property {string} type
 * @property {string | null} subject
 * @property {string} received_at
 * @property {string} status
 */

/**
 * @typedef {EventSummary & {
 *   erased: boolean,
 *   traceparent: string | null,
 *   deliveries: Delivery[],
 *   proxy_attempts?: Attempt[],
 *   event: object | null,
 * }} EventDetail
 */

/**
 * @typedef {EventSummary & {
 *   verified: string,
 *   data: Record<string, string | number | boolean>,
 *   deliveries: Delivery[],
 * }} TimelineEvent
 * @typedef {{ events: TimelineEvent[], rejections: Rejection[], warnings: string[] }} Timeline
 */

/**
 * @typedef {object} Erasure
 * @property {EventSummary[]} events
 * @property {Rejection[]} rejections
 * @property {number} undelivered
 * @property {string[]} out_of_reach
 */

/**
 * @typedef {{ listed: number, missed: number, unwanted: number, warnings: string[] }} CaughtUp
 * @typedef {{ source: string, check_id: string, since: string }} OverdueCheck
 */

/**
 * @typedef {object} AuditEntry
 * @property {number} id
 * @property {string} at
 * @property {string} token
 * @property {string} action
 * @property {object} input
 * @property {number | null} status
 */

/**
 * @typedef {object} Delivery
 * @property {string} destination
 * @property {string} state
 * @property {number} attempts
 * @property {string | null} due_at
 * @property {string | null} tried_at
 * @property {string | null} detail
 */

/**
 * @typedef {{ id: string | number | null, matched: number, queued: number, erased: number }} Replay
 */

/**
 * @typedef {object} Rejection
 * @property {number} id
 * @property {string} source
 * @property {string} code
 * @property {string} received_at
 * @property {string | null} client
 * @property {number} size
 * @property {string} finding
 * @property {string} diagnosis
 * @property {boolean} rescuable
 * @property {string | null} why_not
 */

/**
 * @typedef {[name: string, value: string | null][]} HeaderList
 * @typedef {Rejection & { target: string, headers: HeaderList, body: string | null }} RejectionDetail
 */

/**
 * @typedef {object} Rescue
 * @property {number} tried
 * @property {number} admitted
 * @property {number} duplicates
 * @property {number} still_refused
 * @property {number} not_rescuable
 * @property {number} doubtful
 * @property {number} not_kept
 */

/**
 * @typedef {object} Subscription
 * @property {string} id
 * @property {string} destination
 * @property {string} url
 * @property {string[]} events
 * @property {boolean} active
 * @property {string | null} disabled_reason
 * @property {string} format
 * @property {string | null} sign_as
 * @property {string} created_at
 * @property {string[]} sources
 * @property {string | null} when
 * @property {string | null} order_by
 * @property {number | null} partitions
 * @property {string | null} template
 * @property {string[]} header_names
 * @property {boolean} uses_oauth2
 * @property {string} [secret] Only in the answer that sets it.
 */

/**
 * @typedef {object} Outcome
 * @property {boolean} ok
 * @property {number | null} status
 * @property {number} duration_ms
 * @property {string | null} error
 * @property {string | null} response
 */

/**
 * @typedef {Outcome & { destination: string }} Probe
 * @typedef {Outcome & {
 *   at: string,
 *   source: string,
 *   event_id: string,
 *   type: string,
 *   request: { url: string, headers: HeaderList, body: string | null },
 * }} Attempt
 */

export {};
