# Alerts are grouped and shown at http://127.0.0.1:9093, but sent nowhere until you give the
# receivers an address: email_configs, slack_configs, pagerduty_configs or webhook_configs.
route:
  receiver: operators
  group_by: [alertname, job]
  routes:
    # From `rfsstream alarms --alertmanager`: anomalies in the data, not faults in the workers.
    - matchers: ['alertname = "RfsstreamIncident"']
      receiver: incidents
      group_by: [alertname, pipeline]
      # Keep both under 20s, the least for which an incident fires, or short ones notify nobody.
      group_wait: 5s
      group_interval: 15s

receivers:
  - name: operators
  - name: incidents

inhibit_rules:
  # A stalled worker explains the lag, and a storm explains the drift.
  - source_matchers: ['alertname = "RfsstreamWorkerStalled"']
    target_matchers: ['alertname = "RfsstreamLagGrowing"']
    equal: [job]
  - source_matchers: ['alertname = "RfsstreamAlarmStorm"']
    target_matchers: ['alertname = "RfsstreamCalibrationDrifted"']
    equal: [job]
