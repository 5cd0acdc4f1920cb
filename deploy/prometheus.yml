# Alert rules for Prometheus. They expect a job named rks that scrapes /metrics on every instance,
# and they assume that all those instances share one database.
# docs/operators/troubleshooting.md gives the causes and remedies under each alert's name.
groups:
  - name: rks
    rules:
      - alert: RksDown
        expr: up{job="rks"} == 0
        for: 1m
        labels: { severity: critical }
        annotations: { summary: "Prometheus cannot scrape {{ $labels.instance }}" }
      - alert: RksCannotStore
        expr: rks_database_up == 0 or rate(rks_radius_datagrams_total{outcome="not_stored"}[1m]) > 0
        for: 1m
        labels: { severity: critical }
        annotations: { summary: "{{ $labels.instance }} cannot store events, so the network elements must buffer them" }
      - alert: RksNoCorrelator
        expr: sum(rks_correlator_leader) == 0
        for: 1m
        labels: { severity: critical }
        annotations: { summary: "No instance is correlating events into CDRs" }
      - alert: RksCorrelatorBehind
        expr: max(rks_correlator_lag_seconds) > 60
        for: 5m
        labels: { severity: warning }
        annotations: { summary: "CDRs and fraud alerts are {{ $value | humanizeDuration }} late" }
      - alert: RksOverloaded
        expr: rate(rks_radius_datagrams_total{outcome="overloaded"}[5m]) > 0 or rate(rks_radius_kernel_drops_total[5m]) > 0
        for: 10m
        labels: { severity: warning }
        annotations: { summary: "{{ $labels.instance }} is overloaded and is dropping RADIUS requests" }
      - alert: RksEventsLost
        expr: max(delta(rks_gaps{status="lost"}[1h])) > 0
        labels: { severity: critical }
        annotations: { summary: "Events from an element are lost. See /v1/gaps, and import the element's event files" }
      - alert: RksEventsRejected
        expr: sum(increase(rks_events_total{outcome="rejected"}[15m])) > 0
        labels: { severity: warning }
        annotations: { summary: "Events were rejected and are held back from billing. See /v1/rejects" }
      - alert: RksElementSilent
        expr: min by (element) (rks_element_silent_seconds) > 3600
        labels: { severity: warning }
        annotations: { summary: "Element {{ $labels.element }} has sent no events for an hour" }
      - alert: RksElementClockWrong
        expr: max by (element) (abs(rks_element_clock_skew_seconds)) > 30
        for: 15m
        labels: { severity: warning }
        annotations: { summary: "The clock or time zone of element {{ $labels.element }} is wrong" }
      - alert: RksConsumerStuck
        expr: max by (consumer) (rks_consumer_lag > 0 and resets(rks_consumer_lag[6h]) == 0)
        for: 6h
        labels: { severity: warning }
        annotations: { summary: "Billing consumer {{ $labels.consumer }} has stopped acknowledging records" }
      - alert: RksExportFailing
        expr: sum(increase(rks_export_batches_total{outcome="failed"}[30m])) > 2
        labels: { severity: warning }
        annotations: { summary: "A billing file cannot be delivered. See /v1/exports" }
      - alert: RksHousekeepingFailing
        expr: sum(increase(rks_housekeeping_failures_total[1h])) > 2
        labels: { severity: warning }
        annotations: { summary: "Archiving or purging is failing, so the disk may fill up" }
      - alert: RksPolicyServerDown
        expr: rks_pam_policy_server_up == 0
        for: 30s
        labels: { severity: critical }
        annotations: { summary: "Policy server {{ $labels.address }} is not connected, so its calls get no gates" }
