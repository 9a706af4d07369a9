# Each alert is quiet for ten good minutes, and fires within the ten bad ones that follow.
rule_files: [alerts.yml]
tests:
  - interval: 1m
    input_series:
      - series: up{job="hammerhead",instance="n"}
        values: 1x10 0x10
    alert_rule_test:
      - { alertname: HammerheadNodeDown, eval_time: 10m }
      - alertname: HammerheadNodeDown
        eval_time: 20m
        exp_alerts:
          - exp_labels: { severity: 'critical', instance: 'n', job: 'hammerhead' }
            exp_annotations:
              summary: n does not answer.
  - interval: 1m
    input_series:
      - series: hammerhead_healthy{instance="n"}
        values: 1x10 0x10
      - series: hammerhead_catch_up_lag_rounds{instance="n"}
        values: 0x20
    alert_rule_test:
      - { alertname: HammerheadNotCommitting, eval_time: 10m }
      - alertname: HammerheadNotCommitting
        eval_time: 20m
        exp_alerts:
          - exp_labels: { severity: 'critical', instance: 'n' }
            exp_annotations:
              summary: n does not keep up with the order. Its /healthz says why.
  - interval: 1m
    input_series:
      - series: hammerhead_catch_up_lag_rounds{instance="n"}
        values: 2x10 500x10
    alert_rule_test:
      - { alertname: HammerheadFarBehind, eval_time: 10m }
      - alertname: HammerheadFarBehind
        eval_time: 20m
        exp_alerts:
          - exp_labels: { severity: 'warning', instance: 'n' }
            exp_annotations:
              summary: n has been behind its peers for five minutes.
  - interval: 1m
    input_series:
      - series: hammerhead_equivocations_total{instance="n"}
        values: 0x10 1x10
    alert_rule_test:
      - { alertname: HammerheadEquivocation, eval_time: 10m }
      - alertname: HammerheadEquivocation
        eval_time: 20m
        exp_alerts:
          - exp_labels: { severity: 'critical', instance: 'n' }
            exp_annotations:
              summary: n saw two headers for one round and author. Its log says whose.
  - interval: 1m
    input_series:
      - series: hammerhead_bad_messages_total{instance="n"}
        values: 0x10 1+1x10
    alert_rule_test:
      - { alertname: HammerheadBadMessages, eval_time: 10m }
      - alertname: HammerheadBadMessages
        eval_time: 20m
        exp_alerts:
          - exp_labels: { severity: 'warning', instance: 'n' }
            exp_annotations:
              summary: n keeps getting bad messages. Its log says from whom.
  - interval: 1m
    input_series:
      - series: hammerhead_leader_skips_total{leader="3"}
        values: 0x10 10+10x10
    alert_rule_test:
      - { alertname: HammerheadLeaderSkipped, eval_time: 10m }
      - alertname: HammerheadLeaderSkipped
        eval_time: 20m
        exp_alerts:
          - exp_labels: { severity: 'warning', leader: '3' }
            exp_annotations:
              summary: Validator 3 keeps being skipped as a leader.
  - interval: 1m
    input_series:
      - series: hammerhead_validator_connected{validator="3"}
        values: 1x10 0x10
    alert_rule_test:
      - { alertname: HammerheadValidatorUnreachable, eval_time: 10m }
      - alertname: HammerheadValidatorUnreachable
        eval_time: 20m
        exp_alerts:
          - exp_labels: { severity: 'warning', validator: '3' }
            exp_annotations:
              summary: No watched node is connected to validator 3.
  - interval: 1m
    input_series:
      - series: hammerhead_refusals_total{instance="n",reason="full"}
        values: 0x10 9+9x10
    alert_rule_test:
      - { alertname: HammerheadFull, eval_time: 10m }
      - alertname: HammerheadFull
        eval_time: 20m
        exp_alerts:
          - exp_labels: { severity: 'warning', instance: 'n', reason: 'full' }
            exp_annotations:
              summary: n keeps turning clients away.
  - interval: 1m
    input_series:
      - series: hammerhead_store_sync_seconds_sum{instance="n"}
        values: 0+1x10 60+50x10
      - series: hammerhead_store_sync_seconds_count{instance="n"}
        values: 0+100x21
    alert_rule_test:
      - { alertname: HammerheadSlowDisk, eval_time: 10m }
      - alertname: HammerheadSlowDisk
        eval_time: 20m
        exp_alerts:
          - exp_labels: { severity: 'warning', instance: 'n' }
            exp_annotations:
              summary: A sync on n takes over 100 ms on average.
  # One planned restart is no loop.
  - interval: 1m
    input_series:
      - series: hammerhead_start_time_seconds{instance="n"}
        values: 0x5 300x4 660+60x9
    alert_rule_test:
      - { alertname: HammerheadCrashLoop, eval_time: 10m }
      - alertname: HammerheadCrashLoop
        eval_time: 20m
        exp_alerts:
          - exp_labels: { severity: 'critical', instance: 'n' }
            exp_annotations:
              summary: n keeps stopping and starting. The end of each log says why.
  - interval: 1m
    input_series:
      - series: up{job="hammerhead",instance="n"}
        values: 1x4 0 1x4 0 1 0 1 0 1 0 1 0 1
    alert_rule_test:
      - { alertname: HammerheadCrashLoop, eval_time: 10m }
      - alertname: HammerheadCrashLoop
        eval_time: 20m
        exp_alerts:
          - exp_labels: { severity: 'critical', instance: 'n' }
            exp_annotations:
              summary: n keeps stopping and starting. The end of each log says why.
  - interval: 1m
    input_series:
      - series: hammerhead_damaged_reads_total{instance="n"}
        values: 0x10 1x10
    alert_rule_test:
      - { alertname: HammerheadDamage, eval_time: 10m }
      - alertname: HammerheadDamage
        eval_time: 20m
        exp_alerts:
          - exp_labels: { severity: 'warning', instance: 'n' }
            exp_annotations:
              summary: n has met damage in its data since it started. Check its disk.
