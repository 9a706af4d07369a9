# Prometheus alert rules for hammerhead nodes that are scraped under the job `hammerhead`.
groups:
  - name: hammerhead
    rules:
      - alert: HammerheadNodeDown
        expr: up{job="hammerhead"} == 0
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: '{{ $labels.instance }} does not answer.'
      - alert: HammerheadCrashLoop
        # The second half is for a node that is up too briefly for its start times to be scraped.
        expr: >-
          max by (instance) (changes(hammerhead_start_time_seconds[10m])) >= 3
          or max by (instance) (changes(up{job="hammerhead"}[10m])) >= 6
        labels: { severity: critical }
        annotations:
          summary: '{{ $labels.instance }} keeps stopping and starting. The end of each log says why.'
      - alert: HammerheadDamage
        # Damage is often met during a replay, before the first scrape, so an increase would miss it.
        expr: hammerhead_damaged_reads_total > 0
        labels: { severity: warning }
        annotations:
          summary: '{{ $labels.instance }} has met damage in its data since it started. Check its disk.'
      - alert: HammerheadNotCommitting
        expr: hammerhead_healthy == 0 unless hammerhead_catch_up_lag_rounds > 50
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: '{{ $labels.instance }} does not keep up with the order. Its /healthz says why.'
      - alert: HammerheadFarBehind
        expr: hammerhead_catch_up_lag_rounds > 50
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: '{{ $labels.instance }} has been behind its peers for five minutes.'
      - alert: HammerheadEquivocation
        expr: increase(hammerhead_equivocations_total[15m]) > 0
        labels: { severity: critical }
        annotations:
          summary: '{{ $labels.instance }} saw two headers for one round and author. Its log says whose.'
      - alert: HammerheadBadMessages
        expr: increase(hammerhead_bad_messages_total[5m]) > 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: '{{ $labels.instance }} keeps getting bad messages. Its log says from whom.'
      - alert: HammerheadLeaderSkipped
        expr: max by (leader) (increase(hammerhead_leader_skips_total[2m])) > 5
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: 'Validator {{ $labels.leader }} keeps being skipped as a leader.'
      - alert: HammerheadValidatorUnreachable
        expr: max by (validator) (hammerhead_validator_connected) == 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: 'No watched node is connected to validator {{ $labels.validator }}.'
      - alert: HammerheadFull
        expr: rate(hammerhead_refusals_total{reason="full"}[2m]) > 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: '{{ $labels.instance }} keeps turning clients away.'
      - alert: HammerheadSlowDisk
        expr: rate(hammerhead_store_sync_seconds_sum[2m]) / rate(hammerhead_store_sync_seconds_count[2m]) > 0.1
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: 'A sync on {{ $labels.instance }} takes over 100 ms on average.'
