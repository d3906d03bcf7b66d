apiVersion: 1
providers:
  - name: rfsstream
    type: file
    options:
      path: /etc/grafana/dashboards
