# For the Prometheus Operator, and so not listed in kustomization.yaml.
apiVersion: monitoring.coreos.com/v1
kind: PodMonitor
metadata:
  name: streamprog
  # kube-prometheus-stack takes only what bears the name of its Helm release.
  labels: {release: kube-prometheus-stack}
spec:
  selector:
    matchLabels: {app.kubernetes.io/name: streamprog}
  podMetricsEndpoints:
    - port: http
      interval: 15s
      authorization:
        credentials: {name: streamprog, key: STREAMPROG_HTTP__TOKEN}
      relabelings:
        # The alert rules look for jobs whose names start with "streamprog".
        - sourceLabels: [__meta_kubernetes_pod_label_app_kubernetes_io_component]
          targetLabel: job
          replacement: streamprog-$1
