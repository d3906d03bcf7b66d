apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: rfsstream
  labels: {app.kubernetes.io/name: rfsstream}
spec:
  maxUnavailable: 1
  # While Kafka is away no worker is ready, which must not block a node's drain.
  unhealthyPodEvictionPolicy: AlwaysAllow
  selector:
    matchLabels: {app.kubernetes.io/name: rfsstream}
