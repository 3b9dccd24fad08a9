# Gateways that share a store or a broker each report the same backlog and queue gauges, so the
# rules take their maximum. A sum would multiply them by the number of gateways.
groups:
  - name: hookward-gateway
    rules:
      - alert: HookwardGatewayDown
        expr: up{job="hookward"} == 0 or absent(up{job="hookward"})
        for: 2m
        labels:
          severity: critical
        annotations:
          summary: Prometheus cannot scrape {{ or $labels.instance "any gateway" }}.
          runbook: docs/reference/runbook.md#hookwardgatewaydown

      - alert: HookwardReloadFailed
        expr: increase(hookward_reloads_total{outcome="failed"}[30m]) > 0
        labels:
          severity: warning
        annotations:
          summary: A reload failed on {{ $labels.instance }}.
          runbook: docs/reference/runbook.md#hookwardreloadfailed

      # A gateway that has not obtained its first certificate reports 0, and so fires this too.
      - alert: HookwardCertificateExpiring
        expr: hookward_certificate_expiry_timestamp_seconds - time() < 10 * 86400
        for: 15m
        labels:
          severity: critical
        annotations:
          summary: The certificate of {{ $labels.instance }} is missing or has under 10 days left.
          runbook: docs/reference/runbook.md#hookwardcertificateexpiring

      - alert: HookwardStoreDown
        expr: hookward_store_up == 0
        for: 1m
        labels:
          severity: critical
        annotations:
          summary: Gateway {{ $labels.instance }} cannot store events and answers 503.
          runbook: docs/reference/runbook.md#hookwardstoredown

      - alert: HookwardStoreErrors
        expr: increase(hookward_store_errors_total[10m]) > 0
        labels:
          severity: warning
        annotations:
          summary: Store reads or commits failed on {{ $labels.instance }}.
          runbook: docs/reference/runbook.md#hookwardstoreerrors

      - alert: HookwardLowDisk
        expr: |
          hookward_store_free_bytes < 2 * 1024 ^ 3
          or predict_linear(hookward_store_free_bytes[1h], 4 * 3600) < 0
        for: 15m
        labels:
          severity: warning
        annotations:
          summary: The store's disk on {{ $labels.instance }} is filling up.
          runbook: docs/reference/runbook.md#hookwardlowdisk

  - name: hookward-sources
    rules:
      # The floor of three keeps one stray request to a quiet source from waking anyone.
      - alert: HookwardRequestsFailing
        expr: |
          (
            sum by (source) (increase(hookward_requests_total{source!="(none)", outcome!~"accepted|duplicate|handshake"}[15m])) >= 3
          )
          / sum by (source) (increase(hookward_requests_total[15m])) > 0.05
        for: 5m
        labels:
          severity: critical
        annotations:
          summary: Over 5% of requests to {{ $labels.source }} are refused.
          runbook: docs/reference/runbook.md#hookwardrequestsfailing

      - alert: HookwardSlowAnswers
        expr: histogram_quantile(0.99, sum by (source, le) (rate(hookward_request_duration_seconds_bucket[5m]))) > 1
        for: 10m
        labels:
          severity: warning
        annotations:
          summary: Over 1% of answers to {{ $labels.source }} take more than a second.
          runbook: docs/reference/runbook.md#hookwardslowanswers

      - alert: HookwardRateLimited
        expr: sum by (source) (rate(hookward_requests_total{outcome="rate_limited"}[5m])) > 0
        for: 10m
        labels:
          severity: warning
        annotations:
          summary: Requests to {{ $labels.source }} keep getting 429.
          runbook: docs/reference/runbook.md#hookwardratelimited

      - alert: HookwardDoubtfulDuplicates
        expr: sum by (source) (increase(hookward_doubtful_duplicates_total[1h])) > 0
        labels:
          severity: warning
        annotations:
          summary: Events from {{ $labels.source }} were taken for duplicates on a guess.
          runbook: docs/reference/runbook.md#hookwarddoubtfulduplicates

      # The same hour last week allows for nights and weekends. Yesterday stands in until there is
      # a week of history.
      - alert: HookwardSourceQuiet
        expr: |
          sum by (source) (increase(hookward_events_total[1h])) == 0
          and (
            sum by (source) (increase(hookward_events_total[1h] offset 1w))
            or sum by (source) (increase(hookward_events_total[1h] offset 1d))
          ) >= 30
        for: 15m
        labels:
          severity: warning
        annotations:
          summary: Source {{ $labels.source }} is usually busy now but has sent nothing for an hour.
          runbook: docs/reference/runbook.md#hookwardsourcequiet

  - name: hookward-destinations
    rules:
      - alert: HookwardDestinationDown
        expr: |
          min by (destination) (hookward_destination_up) == 0
          unless max by (destination) (hookward_destination_disabled) == 1
        for: 5m
        labels:
          severity: critical
        annotations:
          summary: Destination {{ $labels.destination }} is not taking events.
          runbook: docs/reference/runbook.md#hookwarddestinationdown

      - alert: HookwardDestinationDisabled
        expr: max by (destination) (hookward_destination_disabled) == 1
        for: 1m
        labels:
          severity: critical
        annotations:
          summary: Destination {{ $labels.destination }} is disabled.
          runbook: docs/reference/runbook.md#hookwarddestinationdisabled

      - alert: HookwardBacklogOld
        expr: max by (destination) (hookward_backlog_age_seconds) > 600
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: An event has waited over 10 minutes for {{ $labels.destination }}.
          runbook: docs/reference/runbook.md#hookwardbacklogold

      - alert: HookwardDeadEvents
        expr: max by (destination) (hookward_dead_events) > 0
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: Events for {{ $labels.destination }} are dead.
          runbook: docs/reference/runbook.md#hookwarddeadevents

      - alert: HookwardDeadLetters
        expr: max by (destination, queue) (hookward_queue_messages{queue=~".+\\.dead"}) > 0
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: Consumers gave up on the messages in {{ $labels.queue }}.
          runbook: docs/reference/runbook.md#hookwarddeadletters

      - alert: HookwardUnroutedEvents
        expr: max by (destination, queue) (hookward_queue_messages{queue=~".+\\.unrouted"}) > 0
        for: 15m
        labels:
          severity: warning
        annotations:
          summary: Events that no queue is bound for wait in {{ $labels.queue }}.
          runbook: docs/reference/runbook.md#hookwardunroutedevents

      - alert: HookwardNoConsumer
        expr: |
          max by (destination, queue) (hookward_queue_messages{queue!~".+\\.(dead|unrouted)"}) > 0
            and max by (destination, queue) (hookward_queue_consumers) == 0
        for: 5m
        labels:
          severity: critical
        annotations:
          summary: "{{ $labels.queue }} has messages and no consumer."
          runbook: docs/reference/runbook.md#hookwardnoconsumer

      - alert: HookwardConsumerBehind
        expr: |
          max by (destination, queue) (hookward_queue_messages{queue!~".+\\.(dead|unrouted)"}) > 100
            and max by (destination, queue) (hookward_queue_messages) >= max by (destination, queue) (hookward_queue_messages offset 10m)
            and max by (destination, queue) (hookward_queue_consumers) > 0
        for: 10m
        labels:
          severity: warning
        annotations:
          summary: The consumers of {{ $labels.queue }} are falling behind.
          runbook: docs/reference/runbook.md#hookwardconsumerbehind

      - alert: HookwardUpstreamFailing
        expr: >
          sum by (source) (increase(hookward_proxy_requests_total{outcome=~"refused|failed|timeout"}[10m]))
          > 0.05 * sum by (source) (increase(hookward_proxy_requests_total[10m]))
        for: 2m
        labels:
          severity: critical
        annotations:
          summary: The upstream of {{ $labels.source }} is not answering its requests.
          runbook: docs/reference/runbook.md#hookwardupstreamfailing

      - alert: HookwardFilterFailing
        expr: sum by (destination) (increase(hookward_filter_errors_total[1h])) > 0
        labels:
          severity: warning
        annotations:
          summary: The filter of {{ $labels.destination }} cannot be evaluated for some events.
          runbook: docs/reference/runbook.md#hookwardfilterfailing

      - alert: HookwardMissedWebhooks
        expr: max by (source) (increase(hookward_missed_webhooks_total[6h])) > 0
        labels:
          severity: warning
        annotations:
          summary: Catch-up fetched events of {{ $labels.source }} whose webhooks never arrived.
          runbook: docs/reference/runbook.md#hookwardmissedwebhooks

      - alert: HookwardCatchUpFailing
        expr: min by (source) (hookward_catch_up_ok) == 0
        for: 30m
        labels:
          severity: warning
        annotations:
          summary: Catch-up of {{ $labels.source }} is failing, so a missed webhook would go unnoticed.
          runbook: docs/reference/runbook.md#hookwardcatchupfailing

      - alert: HookwardHandlerDatabaseFailing
        expr: sum by (queue) (increase(webhook_handler_database_failures_total[2m])) > 0
        for: 5m
        labels:
          severity: critical
        annotations:
          summary: The handler of {{ $labels.queue }} cannot use its database.
          runbook: docs/reference/runbook.md#hookwardhandlerdatabasefailing

      - alert: HookwardHandlerFailing
        expr: |
          sum by (queue) (increase(webhook_handler_events_total{outcome=~"postponed|dead"}[10m]))
            > 0.5 * sum by (queue) (increase(webhook_handler_events_total[10m]))
            and sum by (queue) (increase(webhook_handler_events_total{outcome=~"postponed|dead"}[10m])) > 10
        for: 15m
        labels:
          severity: warning
        annotations:
          summary: The handler of {{ $labels.queue }} puts off or gives up on most messages.
          runbook: docs/reference/runbook.md#hookwardhandlerfailing

      - alert: HookwardHandlerSlow
        expr: histogram_quantile(0.99, sum by (queue, le) (rate(webhook_handler_processing_seconds_bucket[10m]))) > 1
        for: 10m
        labels:
          severity: warning
        annotations:
          summary: The handler of {{ $labels.queue }} takes over a second for some events.
          runbook: docs/reference/runbook.md#hookwardhandlerslow
