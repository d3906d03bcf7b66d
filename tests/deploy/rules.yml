# For `promtool test rules`. Each job is one situation. Series have one sample a minute.
rule_files:
  - ../../deploy/prometheus/recording.yml
  - ../../deploy/prometheus/alerts.yml
evaluation_interval: 1m
group_eval_order: [rfsstream-recording, rfsstream-detection, rfsstream-operations]

tests:
  - name: the recorded figures match the arithmetic
    interval: 1m
    # Each minute, over two workers: 960 normal events, of which 1 in 40 alarm, and 40 anomalies.
    input_series:
      - {series: 'rfsstream_events_total{job="j",instance="1",detector="a",status="scored"}', values: 0+750x20}
      - {series: 'rfsstream_events_total{job="j",instance="2",detector="b",status="scored"}', values: 0+250x20}
      - {series: 'rfsstream_events_total{job="j",instance="2",detector="b",status="warming_up"}', values: 0+999x20}
      - {series: 'rfsstream_false_alarm_rate_target{job="j",instance="1",detector="a"}', values: 0.03x20}
      - {series: 'rfsstream_false_alarm_rate_target{job="j",instance="2",detector="a"}', values: 0.03x20}
      - {series: 'rfsstream_false_alarm_rate_target{job="j",instance="2",detector="b"}', values: 0.01x20}
      - {series: 'rfsstream_alarms_total{job="j",detector="a",cause="count"}', values: 0+64x20}
      - {series: 'rfsstream_alarms_total{job="j",detector="a",cause="silence"}', values: 0+7x20}
      - {series: 'rfsstream_p_value_count{job="j"}', values: 0+1000x20}
      - {series: 'rfsstream_p_value_bucket{job="j",le="0.5"}', values: 0+520x20}
      - {series: 'rfsstream_labelled_events_total{job="j",label="normal",alarm="true"}', values: 0+24x20}
      - {series: 'rfsstream_labelled_events_total{job="j",label="normal",alarm="false"}', values: 0+936x20}
      - {series: 'rfsstream_labelled_events_total{job="j",label="anomalous",alarm="true"}', values: 0+40x20}
      - {series: 'rfsstream_alarm_verdicts_total{job="j",verdict="false-alarm"}', values: 0+3x20}
      - {series: 'rfsstream_alarm_verdicts_total{job="j",verdict="true-alarm"}', values: 0+5x20}
      - {series: 'rfsstream_consumer_lag_records{job="j",instance="1",topic="t",partition="0"}', values: 5x20}
      - {series: 'rfsstream_consumer_lag_records{job="j",instance="2",topic="t",partition="0"}', values: 7x20}
      - {series: 'rfsstream_consumer_lag_records{job="j",instance="2",topic="t",partition="1"}', values: 2x20}
    # In thousandths, because promtool compares floats exactly.
    promql_expr_test:
      - expr: round(1000 * job:rfsstream_alarm_rate:ratio_rate15m)
        eval_time: 20m
        exp_samples: [{labels: '{job="j"}', value: 64}]
      - expr: round(1000 * job:rfsstream_false_alarm_rate_target:ratio_rate15m)
        eval_time: 20m
        exp_samples: [{labels: '{job="j"}', value: 25}]
      - expr: round(1000 * job:rfsstream_false_alarm_rate_measured:ratio_rate6h)
        eval_time: 20m
        exp_samples: [{labels: '{job="j"}', value: 25}]
      # 24 of the 64 alarms are false: the estimate, which sees no label, finds it.
      - expr: round(1000 * job:rfsstream_false_share_estimated:ratio_rate6h)
        eval_time: 20m
        exp_samples: [{labels: '{job="j"}', value: 375}]
      - expr: round(1000 * job:rfsstream_false_share_measured:ratio_rate6h)
        eval_time: 20m
        exp_samples: [{labels: '{job="j"}', value: 375}]
      - expr: sum(job:rfsstream_consumer_lag_records:sum)
        eval_time: 20m
        exp_samples: [{labels: '{}', value: 9}]

  - name: an idle pipeline has no ratios and no alerts
    interval: 1m
    input_series:
      - {series: 'up{job="rfsstream"}', values: 1x40}
      - {series: 'rfsstream_events_total{job="rfsstream",detector="a",status="scored"}', values: 0x40}
      - {series: 'rfsstream_false_alarm_rate_target{job="rfsstream",detector="a"}', values: 0.01x40}
      - {series: 'rfsstream_alarms_total{job="rfsstream",detector="a",cause="count"}', values: 0x40}
      - {series: 'rfsstream_p_value_count{job="rfsstream"}', values: 0x40}
      - {series: 'rfsstream_p_value_bucket{job="rfsstream",le="0.5"}', values: 0x40}
      - {series: 'rfsstream_labelled_events_total{job="rfsstream",label="normal",alarm="true"}', values: 0x40}
      - {series: 'rfsstream_alarm_verdicts_total{job="rfsstream",verdict="false-alarm"}', values: 0x40}
      - {series: 'rfsstream_dead_letters_total{job="rfsstream",reason="too_large"}', values: 0x40}
    promql_expr_test:
      - {expr: '{__name__=~"job:.*:ratio_.*|ALERTS"}', eval_time: 40m, exp_samples: []}

  - name: calibration has drifted only where the evidence is enough
    interval: 1m
    input_series:
      - {series: 'rfsstream_p_value_count{job="drifted"}', values: 0+100x40}
      - {series: 'rfsstream_p_value_bucket{job="drifted",le="0.5"}', values: 0+75x40}
      - {series: 'rfsstream_p_value_count{job="slow"}', values: 0+1x40}
      - {series: 'rfsstream_p_value_bucket{job="slow",le="0.5"}', values: 0+0.75x40}
      - {series: 'rfsstream_p_value_count{job="healthy"}', values: 0+100x40}
      - {series: 'rfsstream_p_value_bucket{job="healthy",le="0.5"}', values: 0+53x40}
    alert_rule_test:
      - alertname: RfsstreamCalibrationDrifted
        eval_time: 40m
        exp_alerts:
          - exp_labels: {job: drifted, severity: warning}
            exp_annotations:
              summary: Only 25% of p-values are above 0.5, not half.
              runbook_url: docs/metrics.md#rfsstreamcalibrationdrifted

  - name: measured false alarms are above target only where the evidence is enough
    interval: 1m
    input_series:
      - {series: 'rfsstream_false_alarm_rate_target{job="noisy"}', values: 0.01x40}
      - {series: 'rfsstream_labelled_events_total{job="noisy",label="normal",alarm="true"}', values: 0+50x40}
      - {series: 'rfsstream_labelled_events_total{job="noisy",label="normal",alarm="false"}', values: 0+950x40}
      - {series: 'rfsstream_false_alarm_rate_target{job="slow"}', values: 0.01x40}
      - {series: 'rfsstream_labelled_events_total{job="slow",label="normal",alarm="true"}', values: 0 1x39}
      - {series: 'rfsstream_labelled_events_total{job="slow",label="normal",alarm="false"}', values: 0 9x39}
      - {series: 'rfsstream_false_alarm_rate_target{job="healthy"}', values: 0.01x40}
      - {series: 'rfsstream_labelled_events_total{job="healthy",label="normal",alarm="true"}', values: 0+12x40}
      - {series: 'rfsstream_labelled_events_total{job="healthy",label="normal",alarm="false"}', values: 0+988x40}
    alert_rule_test:
      - alertname: RfsstreamFalseAlarmsAboveTarget
        eval_time: 40m
        exp_alerts:
          - exp_labels: {job: noisy, severity: warning}
            exp_annotations:
              summary: 5% of events labelled normal raised an alarm.
              runbook_url: docs/metrics.md#rfsstreamfalsealarmsabovetarget

  - name: a storm is many alarms, well above the target
    interval: 1m
    input_series:
      - {series: 'rfsstream_false_alarm_rate_target{job="storm"}', values: 0.01x20}
      - {series: 'rfsstream_events_total{job="storm",status="scored"}', values: 0+100x20}
      - {series: 'rfsstream_alarms_total{job="storm",cause="count"}', values: 0+20x20}
      - {series: 'rfsstream_false_alarm_rate_target{job="one-key"}', values: 0.01x20}
      - {series: 'rfsstream_events_total{job="one-key",status="scored"}', values: 0+1x20}
      - {series: 'rfsstream_alarms_total{job="one-key",cause="count"}', values: 0+1x20}
      - {series: 'rfsstream_false_alarm_rate_target{job="lax"}', values: 0.1x20}
      - {series: 'rfsstream_events_total{job="lax",status="scored"}', values: 0+100x20}
      - {series: 'rfsstream_alarms_total{job="lax",cause="count"}', values: 0+20x20}
    alert_rule_test:
      - alertname: RfsstreamAlarmStorm
        eval_time: 20m
        exp_alerts:
          - exp_labels: {job: storm, severity: warning}
            exp_annotations:
              summary: 20% of scored events raise an alarm.
              runbook_url: docs/metrics.md#rfsstreamalarmstorm

  - name: lag matters when it is large and not shrinking
    interval: 1m
    input_series:
      - {series: 'rfsstream_consumer_lag_records{job="growing"}', values: 20000+1000x20}
      - {series: 'rfsstream_consumer_lag_records{job="shrinking"}', values: 90000-1000x20}
      - {series: 'rfsstream_consumer_lag_records{job="small"}', values: 0+10x20}
    alert_rule_test:
      - alertname: RfsstreamLagGrowing
        eval_time: 20m
        exp_alerts:
          - exp_labels: {job: growing, severity: warning}
            exp_annotations:
              summary: The workers are 40k records behind, and not catching up.
              runbook_url: docs/metrics.md#rfsstreamlaggrowing

  - name: a worker is stalled unless it scores or recovers
    interval: 1m
    input_series:
      - {series: 'rfsstream_ready{job="j",instance="healthy"}', values: 1x10}
      - {series: 'rfsstream_last_progress_timestamp_seconds{job="j",instance="healthy"}', values: 0+60x10}
      - {series: 'rfsstream_ready{job="j",instance="hung"}', values: 1x10}
      - {series: 'rfsstream_last_progress_timestamp_seconds{job="j",instance="hung"}', values: 0x10}
      - {series: 'rfsstream_ready{job="j",instance="cut-off"}', values: 0x10}
      - {series: 'rfsstream_recovered_records_total{job="j",instance="cut-off"}', values: 50x10}
      - {series: 'rfsstream_ready{job="j",instance="recovering"}', values: 0x10}
      - {series: 'rfsstream_recovered_records_total{job="j",instance="recovering"}', values: 0+50x10}
    alert_rule_test:
      - alertname: RfsstreamWorkerStalled
        eval_time: 10m
        exp_alerts:
          - exp_labels: {job: j, instance: hung, severity: critical}
            exp_annotations:
              summary: The worker hung is running, but not scoring.
              runbook_url: docs/metrics.md#rfsstreamworkerstalled
          - exp_labels: {job: j, instance: cut-off, severity: critical}
            exp_annotations:
              summary: The worker cut-off is running, but not scoring.
              runbook_url: docs/metrics.md#rfsstreamworkerstalled

  - name: one worker is down, and another pipeline's have all left DNS
    interval: 1m
    input_series:
      - {series: 'up{job="rfsstream",instance="1"}', values: 1x10}
      - {series: 'up{job="rfsstream",instance="2"}', values: 1 0x9}
      - {series: 'up{job="rfsstream-gone",instance="3"}', values: 1 1 stale}
      - {series: 'up{job="database",instance="4"}', values: 0x10}
    alert_rule_test:
      - alertname: RfsstreamWorkerDown
        eval_time: 10m
        exp_alerts:
          - exp_labels: {job: rfsstream, instance: "2", severity: warning}
            exp_annotations:
              summary: The worker 2 does not answer.
              runbook_url: docs/metrics.md#rfsstreamworkerdown
      - alertname: RfsstreamWorkersMissing
        eval_time: 10m
        exp_alerts:
          - exp_labels: {job: rfsstream-gone, severity: critical}
            exp_annotations: &missing
              summary: No worker is running, so nothing is being scored.
              runbook_url: docs/metrics.md#rfsstreamworkersmissing

  - name: no worker ever started
    interval: 1m
    alert_rule_test:
      - alertname: RfsstreamWorkersMissing
        eval_time: 5m
        exp_alerts: [{exp_labels: {severity: critical}, exp_annotations: *missing}]

  - name: one dead letter fires, and then clears
    interval: 1m
    input_series:
      - {series: 'rfsstream_dead_letters_total{job="j",reason="too_large"}', values: 0 0 1x30}
    alert_rule_test:
      - alertname: RfsstreamDeadLetters
        eval_time: 3m
        exp_alerts:
          - exp_labels: {job: j, reason: too_large, severity: warning}
            exp_annotations:
              summary: "Records are being refused: too_large."
              runbook_url: docs/metrics.md#rfsstreamdeadletters
      - {alertname: RfsstreamDeadLetters, eval_time: 30m, exp_alerts: []}

  - name: input that was deleted unread is reported
    interval: 1m
    input_series:
      - {series: 'rfsstream_skipped_offsets_total{job="behind"}', values: 0 0 500x120}
      - {series: 'rfsstream_skipped_offsets_total{job="healthy"}', values: 0x7}
      # It skipped on starting, before it was first scraped.
      - {series: 'rfsstream_skipped_offsets_total{job="restarted"}', values: _ _ 500x120}
    alert_rule_test:
      - alertname: RfsstreamInputSkipped
        eval_time: 5m
        exp_alerts:
          - exp_labels: {job: behind, severity: critical}
            exp_annotations: &skipped
              summary: Kafka deleted records before the workers had read them.
              runbook_url: docs/metrics.md#rfsstreaminputskipped
          - {exp_labels: {job: restarted, severity: critical}, exp_annotations: *skipped}
      - {alertname: RfsstreamInputSkipped, eval_time: 2h, exp_alerts: []}
