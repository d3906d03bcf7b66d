# Only a figure named "measured" comes from labels or verdicts. docs/metrics.md explains each one.
# A ratio with nothing to divide by is absent, not NaN.
groups:
  - name: rfsstream-recording
    rules:
      - record: job:rfsstream_scored_events:rate15m
        expr: sum by (job) (rate(rfsstream_events_total{status="scored"}[15m]))

      # Silence has no score, so it is no part of the rate that alpha sets.
      - record: job:rfsstream_alarm_rate:ratio_rate15m
        expr: |
          sum by (job) (rate(rfsstream_alarms_total{cause!="silence"}[15m]))
          / (job:rfsstream_scored_events:rate15m > 0)

      # Each detector's alpha, weighted by its traffic.
      - record: job:rfsstream_false_alarm_rate_target:ratio_rate15m
        expr: |
          sum by (job) (
            sum by (job, detector) (rate(rfsstream_events_total{status="scored"}[15m]))
            * max by (job, detector) (rfsstream_false_alarm_rate_target)
          )
          / (job:rfsstream_scored_events:rate15m > 0)

      - record: job:rfsstream_normal_events:increase6h
        expr: sum by (job) (increase(rfsstream_labelled_events_total{label="normal"}[6h]))

      - record: job:rfsstream_false_alarm_rate_measured:ratio_rate6h
        expr: |
          sum by (job) (increase(rfsstream_labelled_events_total{label="normal",alarm="true"}[6h]))
          / (job:rfsstream_normal_events:increase6h > 0)

      - record: job:rfsstream_false_share_measured:ratio_rate6h
        expr: |
          sum by (job) (rate(rfsstream_alarm_verdicts_total{verdict="false-alarm"}[6h]))
          / (sum by (job) (rate(rfsstream_alarm_verdicts_total[6h])) > 0)

      - record: job:rfsstream_p_values:increase6h
        expr: sum by (job) (increase(rfsstream_p_value_count[6h]))

      - record: job:rfsstream_p_value_upper_half:ratio_rate6h
        expr: |
          1 - sum by (job) (increase(rfsstream_p_value_bucket{le="0.5"}[6h]))
          / (job:rfsstream_p_values:increase6h > 0)

      # Half of normal events have p above 0.5, and hardly any anomalies do. So twice that share
      # estimates the share of normal events, alpha of which raise a false alarm.
      - record: job:rfsstream_false_share_estimated:ratio_rate6h
        expr: |
          clamp_max(
            clamp_max(2 * job:rfsstream_p_value_upper_half:ratio_rate6h, 1)
            * sum by (job) (
              sum by (job, detector) (rate(rfsstream_events_total{status="scored"}[6h]))
              * max by (job, detector) (rfsstream_false_alarm_rate_target)
            )
            / (sum by (job) (rate(rfsstream_alarms_total{cause!="silence"}[6h])) > 0),
            1
          )

      # While a partition changes hands, two workers may report it.
      - record: job:rfsstream_consumer_lag_records:sum
        expr: sum by (job) (max by (job, topic, partition) (rfsstream_consumer_lag_records))
