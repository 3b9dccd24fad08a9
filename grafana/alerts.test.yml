# promtool test rules grafana/alerts.test.yml
rule_files:
  - alerts.yml

evaluation_interval: 1m

tests:
  - name: a gateway that stays away, and one that only restarts
    interval: 1m
    input_series:
      - series: up{job="hookward", instance="a"}
        values: 1 0x10
      - series: up{job="hookward", instance="b"}
        values: 1 1 1 1 0 1x5
      - series: up{job="other", instance="c"}
        values: 0x10
    alert_rule_test:
      - { alertname: HookwardGatewayDown, eval_time: 2m, exp_alerts: [] }
      - alertname: HookwardGatewayDown
        eval_time: 4m
        exp_alerts:
          - exp_labels: { severity: critical, job: hookward, instance: a }
            exp_annotations:
              summary: Prometheus cannot scrape a.
              runbook: docs/reference/runbook.md#hookwardgatewaydown

  - name: no gateway is scraped at all
    interval: 1m
    input_series: []
    alert_rule_test:
      - alertname: HookwardGatewayDown
        eval_time: 3m
        exp_alerts:
          - exp_labels: { severity: critical, job: hookward }
            exp_annotations:
              summary: Prometheus cannot scrape any gateway.
              runbook: docs/reference/runbook.md#hookwardgatewaydown

  - name: a failed reload, and one that is applied
    interval: 1m
    input_series:
      - series: hookward_reloads_total{instance="a", outcome="failed"}
        values: 0x4 1x40
      - series: hookward_reloads_total{instance="b", outcome="applied"}
        values: 0x4 1x40
    alert_rule_test:
      - { alertname: HookwardReloadFailed, eval_time: 4m, exp_alerts: [] }
      - alertname: HookwardReloadFailed
        eval_time: 6m
        exp_alerts:
          - exp_labels: { severity: warning, outcome: failed, instance: a }
            exp_annotations:
              summary: A reload failed on a.
              runbook: docs/reference/runbook.md#hookwardreloadfailed
      - { alertname: HookwardReloadFailed, eval_time: 40m, exp_alerts: [] }

  - name: a certificate that is renewed in time, and one that is not
    interval: 1m
    input_series:
      - series: hookward_certificate_expiry_timestamp_seconds{instance="a"}
        values: 864600x40
      - series: hookward_certificate_expiry_timestamp_seconds{instance="b"}
        values: 0 0 7776000x38
    alert_rule_test:
      - { alertname: HookwardCertificateExpiring, eval_time: 20m, exp_alerts: [] }
      - alertname: HookwardCertificateExpiring
        eval_time: 30m
        exp_alerts:
          - exp_labels: { severity: critical, instance: a }
            exp_annotations:
              summary: The certificate of a is missing or has under 10 days left.
              runbook: docs/reference/runbook.md#hookwardcertificateexpiring

  - name: a doubtful duplicate
    interval: 1m
    input_series:
      - series: hookward_doubtful_duplicates_total{instance="a", source="shop"}
        values: 0x4 1x70
    alert_rule_test:
      - { alertname: HookwardDoubtfulDuplicates, eval_time: 4m, exp_alerts: [] }
      - alertname: HookwardDoubtfulDuplicates
        eval_time: 6m
        exp_alerts:
          - exp_labels: { severity: warning, source: shop }
            exp_annotations:
              summary: Events from shop were taken for duplicates on a guess.
              runbook: docs/reference/runbook.md#hookwarddoubtfulduplicates
      - { alertname: HookwardDoubtfulDuplicates, eval_time: 70m, exp_alerts: [] }

  - name: a store that fails and recovers
    interval: 1m
    input_series:
      - series: hookward_store_up{instance="a"}
        values: 1x4 0x4 1x20
      - series: hookward_store_errors_total{instance="a"}
        values: 0x4 7x25
      - series: hookward_store_up{instance="b"}
        values: 1x30
      - series: hookward_store_errors_total{instance="b"}
        values: 3x30
    alert_rule_test:
      - { alertname: HookwardStoreDown, eval_time: 5m, exp_alerts: [] }
      - { alertname: HookwardStoreErrors, eval_time: 4m, exp_alerts: [] }
      - alertname: HookwardStoreDown
        eval_time: 7m
        exp_alerts:
          - exp_labels: { severity: critical, instance: a }
            exp_annotations:
              summary: Gateway a cannot store events and answers 503.
              runbook: docs/reference/runbook.md#hookwardstoredown
      - alertname: HookwardStoreErrors
        eval_time: 7m
        exp_alerts:
          - exp_labels: { severity: warning, instance: a }
            exp_annotations:
              summary: Store reads or commits failed on a.
              runbook: docs/reference/runbook.md#hookwardstoreerrors
      - { alertname: HookwardStoreDown, eval_time: 20m, exp_alerts: [] }
      - { alertname: HookwardStoreErrors, eval_time: 20m, exp_alerts: [] }

  - name: disks that are low, filling fast and filling slowly
    interval: 1m
    input_series:
      - series: hookward_store_free_bytes{instance="low"}
        values: 1000000000x30
      - series: hookward_store_free_bytes{instance="fast"}
        values: 50000000000-500000000x30
      - series: hookward_store_free_bytes{instance="slow"}
        values: 50000000000-1000000x30
    alert_rule_test:
      - { alertname: HookwardLowDisk, eval_time: 10m, exp_alerts: [] }
      - alertname: HookwardLowDisk
        eval_time: 25m
        exp_alerts:
          - exp_labels: { severity: warning, instance: low }
            exp_annotations:
              summary: The store's disk on low is filling up.
              runbook: docs/reference/runbook.md#hookwardlowdisk
          - exp_labels: { severity: warning, instance: fast }
            exp_annotations:
              summary: The store's disk on fast is filling up.
              runbook: docs/reference/runbook.md#hookwardlowdisk

  - name: 6% refused fires; 4%, duplicates, handshakes, a stray request and unknown sources do not
    interval: 1m
    input_series:
      - series: hookward_requests_total{source="stripe", outcome="accepted"}
        values: 0+94x30
      - series: hookward_requests_total{source="stripe", outcome="invalid_signature"}
        values: 0+3x30
      - series: hookward_requests_total{source="stripe", outcome="unavailable"}
        values: 0+3x30
      - series: hookward_requests_total{source="checkr", outcome="accepted"}
        values: 0+96x30
      - series: hookward_requests_total{source="checkr", outcome="invalid_signature"}
        values: 0+4x30
      - series: hookward_requests_total{source="slack", outcome="duplicate"}
        values: 0+50x30
      - series: hookward_requests_total{source="slack", outcome="handshake"}
        values: 0+50x30
      - series: hookward_requests_total{source="truora", outcome="missing_signature"}
        values: 0x9 1x20
      - series: hookward_requests_total{source="(none)", outcome="unknown_source"}
        values: 0+100x30
    alert_rule_test:
      - { alertname: HookwardRequestsFailing, eval_time: 4m, exp_alerts: [] }
      - alertname: HookwardRequestsFailing
        eval_time: 20m
        exp_alerts:
          - exp_labels: { severity: critical, source: stripe }
            exp_annotations:
              summary: Over 5% of requests to stripe are refused.
              runbook: docs/reference/runbook.md#hookwardrequestsfailing

  - name: 2% of answers over a second fires; 0.5% does not
    interval: 1m
    input_series:
      - series: hookward_request_duration_seconds_bucket{source="stripe", le="1"}
        values: 0+980x20
      - series: hookward_request_duration_seconds_bucket{source="stripe", le="2.5"}
        values: 0+1000x20
      - series: hookward_request_duration_seconds_bucket{source="stripe", le="+Inf"}
        values: 0+1000x20
      - series: hookward_request_duration_seconds_bucket{source="checkr", le="1"}
        values: 0+995x20
      - series: hookward_request_duration_seconds_bucket{source="checkr", le="2.5"}
        values: 0+1000x20
      - series: hookward_request_duration_seconds_bucket{source="checkr", le="+Inf"}
        values: 0+1000x20
    alert_rule_test:
      - { alertname: HookwardSlowAnswers, eval_time: 9m, exp_alerts: [] }
      - alertname: HookwardSlowAnswers
        eval_time: 15m
        exp_alerts:
          - exp_labels: { severity: warning, source: stripe }
            exp_annotations:
              summary: Over 1% of answers to stripe take more than a second.
              runbook: docs/reference/runbook.md#hookwardslowanswers

  - name: lasting rate limiting fires; one burst does not
    interval: 1m
    input_series:
      - series: hookward_requests_total{source="stripe", outcome="rate_limited"}
        values: 0+5x20
      - series: hookward_requests_total{source="checkr", outcome="rate_limited"}
        values: 0x9 500x10
      - series: hookward_requests_total{source="checkr", outcome="accepted"}
        values: 0+100x20
    alert_rule_test:
      - { alertname: HookwardRateLimited, eval_time: 9m, exp_alerts: [] }
      - alertname: HookwardRateLimited
        eval_time: 12m
        exp_alerts:
          - exp_labels: { severity: warning, source: stripe }
            exp_annotations:
              summary: Requests to stripe keep getting 429.
              runbook: docs/reference/runbook.md#hookwardratelimited

  - name: in the first week a source is compared with yesterday
    interval: 10m
    input_series:
      - series: hookward_events_total{source="stopped"}
        values: 0+10x150 1500x20
      - series: hookward_events_total{source="rare"}
        values: 0+1x150 150x20
      - series: hookward_events_total{source="moved", instance="a"}
        values: 0+10x150 1500x20
      - series: hookward_events_total{source="moved", instance="b"}
        values: 0x150 10+10x20
    alert_rule_test:
      - { alertname: HookwardSourceQuiet, eval_time: 25h30m, exp_alerts: [] }
      - alertname: HookwardSourceQuiet
        eval_time: 27h
        exp_alerts:
          - exp_labels: { severity: warning, source: stopped }
            exp_annotations:
              summary: Source stopped is usually busy now but has sent nothing for an hour.
              runbook: docs/reference/runbook.md#hookwardsourcequiet

  - name: later it is compared with last week, so a weekend is not an outage
    interval: 30m
    input_series:
      - series: hookward_events_total{source="stopped"}
        values: 0+30x47 1410x300
      - series: hookward_events_total{source="weekend"}
        values: 0x47 0+30x287 8610x12
    alert_rule_test:
      - alertname: HookwardSourceQuiet
        eval_time: 7d3h
        exp_alerts:
          - exp_labels: { severity: warning, source: stopped }
            exp_annotations:
              summary: Source stopped is usually busy now but has sent nothing for an hour.
              runbook: docs/reference/runbook.md#hookwardsourcequiet

  - name: down for one gateway, down for a moment, and disabled
    interval: 1m
    input_series:
      - series: hookward_destination_up{destination="rabbitmq", instance="a"}
        values: 0x10
      - series: hookward_destination_up{destination="rabbitmq", instance="b"}
        values: 1x10
      - series: hookward_destination_disabled{destination="rabbitmq", instance="a"}
        values: 0x10
      - series: hookward_destination_up{destination="brief", instance="a"}
        values: 1x5 0 0 1x3
      - series: hookward_destination_disabled{destination="brief", instance="a"}
        values: 0x10
      - series: hookward_destination_up{destination="app", instance="a"}
        values: 0x10
      - series: hookward_destination_disabled{destination="app", instance="a"}
        values: 0 0 1x8
      - series: hookward_destination_disabled{destination="app", instance="b"}
        values: 0 0 1x8
    alert_rule_test:
      - { alertname: HookwardDestinationDisabled, eval_time: 1m, exp_alerts: [] }
      - { alertname: HookwardDestinationDown, eval_time: 4m, exp_alerts: [] }
      - alertname: HookwardDestinationDown
        eval_time: 7m
        exp_alerts:
          - exp_labels: { severity: critical, destination: rabbitmq }
            exp_annotations:
              summary: Destination rabbitmq is not taking events.
              runbook: docs/reference/runbook.md#hookwarddestinationdown
      - alertname: HookwardDestinationDisabled
        eval_time: 7m
        exp_alerts:
          - exp_labels: { severity: critical, destination: app }
            exp_annotations:
              summary: Destination app is disabled.
              runbook: docs/reference/runbook.md#hookwarddestinationdisabled

  - name: two gateways neither double a backlog's age nor alert twice
    interval: 1m
    input_series:
      - series: hookward_backlog_age_seconds{destination="rabbitmq", instance="a"}
        values: 400x20
      - series: hookward_backlog_age_seconds{destination="rabbitmq", instance="b"}
        values: 400x20
      - series: hookward_backlog_age_seconds{destination="app", instance="a"}
        values: 0+60x20
      - series: hookward_backlog_age_seconds{destination="app", instance="b"}
        values: 0+60x20
    alert_rule_test:
      - { alertname: HookwardBacklogOld, eval_time: 12m, exp_alerts: [] }
      - alertname: HookwardBacklogOld
        eval_time: 18m
        exp_alerts:
          - exp_labels: { severity: warning, destination: app }
            exp_annotations:
              summary: An event has waited over 10 minutes for app.
              runbook: docs/reference/runbook.md#hookwardbacklogold

  - name: dead events alert once, until they are replayed
    interval: 1m
    input_series:
      - series: hookward_dead_events{destination="app", instance="a"}
        values: 2x9 0x5
      - series: hookward_dead_events{destination="app", instance="b"}
        values: 2x9 0x5
      - series: hookward_dead_events{destination="rabbitmq", instance="a"}
        values: 0x15
    alert_rule_test:
      - alertname: HookwardDeadEvents
        eval_time: 6m
        exp_alerts:
          - exp_labels: { severity: warning, destination: app }
            exp_annotations:
              summary: Events for app are dead.
              runbook: docs/reference/runbook.md#hookwarddeadevents
      - { alertname: HookwardDeadEvents, eval_time: 11m, exp_alerts: [] }

  - name: the dead and unrouted queues alert once each; working queues never
    interval: 1m
    input_series:
      - series: hookward_queue_messages{destination="rabbitmq", queue="webhooks.dead", instance="a"}
        values: 3x19 0x5
      - series: hookward_queue_messages{destination="rabbitmq", queue="webhooks.dead", instance="b"}
        values: 3x19 0x5
      - series: hookward_queue_messages{destination="rabbitmq", queue="webhooks.unrouted", instance="a"}
        values: 3x19 0x5
      - series: hookward_queue_messages{destination="rabbitmq", queue="webhooks.unrouted", instance="b"}
        values: 3x19 0x5
      - series: hookward_queue_messages{destination="rabbitmq", queue="webhooks.booking", instance="a"}
        values: 900x25
      - series: hookward_queue_messages{destination="rabbitmq", queue="webhooks.deadlines", instance="a"}
        values: 900x25
    alert_rule_test:
      - { alertname: HookwardUnroutedEvents, eval_time: 10m, exp_alerts: [] }
      - alertname: HookwardDeadLetters
        eval_time: 16m
        exp_alerts:
          - exp_labels: { severity: warning, destination: rabbitmq, queue: webhooks.dead }
            exp_annotations:
              summary: Consumers gave up on the messages in webhooks.dead.
              runbook: docs/reference/runbook.md#hookwarddeadletters
      - alertname: HookwardUnroutedEvents
        eval_time: 16m
        exp_alerts:
          - exp_labels: { severity: warning, destination: rabbitmq, queue: webhooks.unrouted }
            exp_annotations:
              summary: Events that no queue is bound for wait in webhooks.unrouted.
              runbook: docs/reference/runbook.md#hookwardunroutedevents
      - { alertname: HookwardDeadLetters, eval_time: 21m, exp_alerts: [] }
      - { alertname: HookwardUnroutedEvents, eval_time: 21m, exp_alerts: [] }

  - name: messages with no consumer alert, unless the queue is empty or is not meant to be read
    interval: 1m
    input_series:
      - series: hookward_queue_messages{destination="rabbitmq", queue="booking"}
        values: 2x20
      - series: hookward_queue_consumers{destination="rabbitmq", queue="booking"}
        values: 0x9 1x10
      - series: hookward_queue_messages{destination="rabbitmq", queue="empty"}
        values: 0x20
      - series: hookward_queue_consumers{destination="rabbitmq", queue="empty"}
        values: 0x20
      - series: hookward_queue_messages{destination="rabbitmq", queue="webhooks.unrouted"}
        values: 5x20
      - series: hookward_queue_consumers{destination="rabbitmq", queue="webhooks.unrouted"}
        values: 0x20
    alert_rule_test:
      - alertname: HookwardNoConsumer
        eval_time: 6m
        exp_alerts:
          - exp_labels: { severity: critical, destination: rabbitmq, queue: booking }
            exp_annotations:
              summary: booking has messages and no consumer.
              runbook: docs/reference/runbook.md#hookwardnoconsumer
      - { alertname: HookwardNoConsumer, eval_time: 11m, exp_alerts: [] }

  - name: a growing queue alerts, and one that is being worked off does not
    interval: 1m
    input_series:
      - series: hookward_queue_messages{destination="rabbitmq", queue="growing"}
        values: 200+50x30
      - series: hookward_queue_consumers{destination="rabbitmq", queue="growing"}
        values: 1x30
      - series: hookward_queue_messages{destination="rabbitmq", queue="shrinking"}
        values: 9000-50x30
      - series: hookward_queue_consumers{destination="rabbitmq", queue="shrinking"}
        values: 1x30
    alert_rule_test:
      - { alertname: HookwardConsumerBehind, eval_time: 15m, exp_alerts: [] }
      - alertname: HookwardConsumerBehind
        eval_time: 21m
        exp_alerts:
          - exp_labels: { severity: warning, destination: rabbitmq, queue: growing }
            exp_annotations:
              summary: The consumers of growing are falling behind.
              runbook: docs/reference/runbook.md#hookwardconsumerbehind

  - name: events that were fetched right after an outage of an hour alert
    interval: 1m
    input_series:
      - series: hookward_missed_webhooks_total{source="stripe"}
        values: 0x5 _x60 3x10
      - series: hookward_catch_up_ok{source="stripe"}
        values: 0x40 1x10
    alert_rule_test:
      - { alertname: HookwardMissedWebhooks, eval_time: 5m, exp_alerts: [] }
      - alertname: HookwardMissedWebhooks
        eval_time: 68m
        exp_alerts:
          - exp_labels: { severity: warning, source: stripe }
            exp_annotations:
              summary: Catch-up fetched events of stripe whose webhooks never arrived.
              runbook: docs/reference/runbook.md#hookwardmissedwebhooks
      - alertname: HookwardCatchUpFailing
        eval_time: 31m
        exp_alerts:
          - exp_labels: { severity: warning, source: stripe }
            exp_annotations:
              summary: Catch-up of stripe is failing, so a missed webhook would go unnoticed.
              runbook: docs/reference/runbook.md#hookwardcatchupfailing
      - { alertname: HookwardCatchUpFailing, eval_time: 42m, exp_alerts: [] }

  - name: a handler that is failing or slow alerts, and a healthy one does not
    interval: 1m
    input_series:
      - series: webhook_handler_database_failures_total{queue="booking"}
        values: 0+6x10 60x20
      - series: webhook_handler_events_total{queue="booking", outcome="postponed"}
        values: 0+20x30
      - series: webhook_handler_events_total{queue="booking", outcome="applied"}
        values: 0+1x30
      - series: webhook_handler_events_total{queue="healthy", outcome="postponed"}
        values: 0+2x30
      - series: webhook_handler_events_total{queue="healthy", outcome="applied"}
        values: 0+50x30
      - series: webhook_handler_processing_seconds_bucket{queue="booking", le="1"}
        values: 0+5x30
      - series: webhook_handler_processing_seconds_bucket{queue="booking", le="5"}
        values: 0+10x30
      - series: webhook_handler_processing_seconds_bucket{queue="booking", le="+Inf"}
        values: 0+10x30
    alert_rule_test:
      - alertname: HookwardHandlerDatabaseFailing
        eval_time: 8m
        exp_alerts:
          - exp_labels: { severity: critical, queue: booking }
            exp_annotations:
              summary: The handler of booking cannot use its database.
              runbook: docs/reference/runbook.md#hookwardhandlerdatabasefailing
      - { alertname: HookwardHandlerDatabaseFailing, eval_time: 15m, exp_alerts: [] }
      - { alertname: HookwardHandlerFailing, eval_time: 10m, exp_alerts: [] }
      - alertname: HookwardHandlerFailing
        eval_time: 20m
        exp_alerts:
          - exp_labels: { severity: warning, queue: booking }
            exp_annotations:
              summary: The handler of booking puts off or gives up on most messages.
              runbook: docs/reference/runbook.md#hookwardhandlerfailing
      - { alertname: HookwardHandlerSlow, eval_time: 5m, exp_alerts: [] }
      - alertname: HookwardHandlerSlow
        eval_time: 20m
        exp_alerts:
          - exp_labels: { severity: warning, queue: booking }
            exp_annotations:
              summary: The handler of booking takes over a second for some events.
              runbook: docs/reference/runbook.md#hookwardhandlerslow

  - name: a failing upstream and a failing filter alert, and a rare failure does not
    interval: 1m
    input_series:
      - series: hookward_proxy_requests_total{source="twilio", outcome="answered"}
        values: 0+100x40
      - series: hookward_proxy_requests_total{source="twilio", outcome="timeout"}
        values: 0+1x20 70+50x19
      - series: hookward_filter_errors_total{destination="app"}
        values: 0x20 1x20
    alert_rule_test:
      - { alertname: HookwardUpstreamFailing, eval_time: 19m, exp_alerts: [] }
      - alertname: HookwardUpstreamFailing
        eval_time: 30m
        exp_alerts:
          - exp_labels: { severity: critical, source: twilio }
            exp_annotations:
              summary: The upstream of twilio is not answering its requests.
              runbook: docs/reference/runbook.md#hookwardupstreamfailing
      - { alertname: HookwardFilterFailing, eval_time: 19m, exp_alerts: [] }
      - alertname: HookwardFilterFailing
        eval_time: 30m
        exp_alerts:
          - exp_labels: { severity: warning, destination: app }
            exp_annotations:
              summary: The filter of app cannot be evaluated for some events.
              runbook: docs/reference/runbook.md#hookwardfilterfailing
