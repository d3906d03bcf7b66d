# Headless: its name resolves to every worker, which is how Prometheus finds them.
apiVersion: v1
kind: Service
metadata:
  name: rfsstream
  labels: {app.kubernetes.io/name: rfsstream}
spec:
  clusterIP: None
  # A worker that is recovering or stalled is the one most worth scraping.
  publishNotReadyAddresses: true
  selector: {app.kubernetes.io/name: rfsstream}
  ports:
    - {name: http, port: 6066, targetPort: http}
