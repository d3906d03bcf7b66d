# kubectl apply -k deploy/kubernetes, once the image and the broker below are yours.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources: [workers.yaml, service.yaml, disruption-budget.yaml]
images:
  - name: rfsstream
    newName: registry.example.com/rfsstream
# Generated, so that a changed setting restarts the workers.
configMapGenerator:
  - name: rfsstream
    literals:
      - RFSSTREAM_BROKER=kafka:9092
      - RFSSTREAM_LOG_FORMAT=json
