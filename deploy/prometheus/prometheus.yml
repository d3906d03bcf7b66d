global:
  scrape_interval: 10s
  evaluation_interval: 10s

rule_files: [recording.yml, alerts.yml]

alerting:
  alertmanagers:
    - static_configs:
        - targets: ["alertmanager:9093"]

scrape_configs:
  # The rules expect one job for each pipeline, with a name that starts with "rfsstream".
  - job_name: rfsstream
    # Compose's DNS gives one address for each worker, however many there are.
    dns_sd_configs:
      - names: [worker]
        type: A
        port: 6066
        refresh_interval: 10s
