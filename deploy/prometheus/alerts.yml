groups:
  - name: rfsstream-detection
    rules:
      # The share should be 0.5. The second term is three standard errors, so that chance alone
      # does not fire this on a slow stream.
      - alert: RfsstreamCalibrationDrifted
        expr: |
          job:rfsstream_p_value_upper_half:ratio_rate6h
          < 0.4 - 1.5 / sqrt(job:rfsstream_p_values:increase6h)
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: "Only {{ $value | humanizePercentage }} of p-values are above 0.5, not half."
          runbook_url: docs/metrics.md#rfsstreamcalibrationdrifted

      - alert: RfsstreamFalseAlarmsAboveTarget
        expr: |
          job:rfsstream_false_alarm_rate_measured:ratio_rate6h
          > 2 * max by (job) (rfsstream_false_alarm_rate_target)
            + 10 / job:rfsstream_normal_events:increase6h
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: "{{ $value | humanizePercentage }} of events labelled normal raised an alarm."
          runbook_url: docs/metrics.md#rfsstreamfalsealarmsabovetarget

      # The second term allows 20 more alarms in the 900 seconds.
      - alert: RfsstreamAlarmStorm
        expr: |
          job:rfsstream_alarm_rate:ratio_rate15m
          > 5 * job:rfsstream_false_alarm_rate_target:ratio_rate15m
            + 20 / (900 * job:rfsstream_scored_events:rate15m)
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $value | humanizePercentage }} of scored events raise an alarm."
          runbook_url: docs/metrics.md#rfsstreamalarmstorm

  - name: rfsstream-operations
    rules:
      # Lag that is shrinking needs nobody.
      - alert: RfsstreamLagGrowing
        expr: |
          job:rfsstream_consumer_lag_records:sum > 10000
          and deriv(job:rfsstream_consumer_lag_records:sum[10m]) >= 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "The workers are {{ $value | humanize }} records behind, and not catching up."
          runbook_url: docs/metrics.md#rfsstreamlaggrowing

      # Nor does a long recovery, while it advances.
      - alert: RfsstreamWorkerStalled
        expr: |
          (rfsstream_ready == 0 or time() - rfsstream_last_progress_timestamp_seconds > 60)
          unless on (job, instance) rate(rfsstream_recovered_records_total[2m]) > 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "The worker {{ $labels.instance }} is running, but not scoring."
          runbook_url: docs/metrics.md#rfsstreamworkerstalled

      - alert: RfsstreamWorkerDown
        expr: up{job=~"rfsstream.*"} == 0
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "The worker {{ $labels.instance }} does not answer."
          runbook_url: docs/metrics.md#rfsstreamworkerdown

      # A stopped container leaves DNS, and so has no `up` series to be 0.
      - alert: RfsstreamWorkersMissing
        expr: |
          (
            group by (job) (last_over_time(up{job=~"rfsstream.*"}[1d]))
            unless on (job) up == 1
          )
          or absent_over_time(up{job=~"rfsstream.*"}[1d])
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: No worker is running, so nothing is being scored.
          runbook_url: docs/metrics.md#rfsstreamworkersmissing

      - alert: RfsstreamDeadLetters
        expr: sum by (job, reason) (increase(rfsstream_dead_letters_total[15m])) > 0
        labels: {severity: warning}
        annotations:
          summary: "Records are being refused: {{ $labels.reason }}."
          runbook_url: docs/metrics.md#rfsstreamdeadletters

      # A worker skips as it starts, often before its first scrape: increase() would not see that.
      - alert: RfsstreamInputSkipped
        expr: |
          group by (job) (
            rfsstream_skipped_offsets_total > 0
            unless rfsstream_skipped_offsets_total == rfsstream_skipped_offsets_total offset 1h
          )
        labels: {severity: critical}
        annotations:
          summary: Kafka deleted records before the workers had read them.
          runbook_url: docs/metrics.md#rfsstreaminputskipped
