# Put your model.json beside this file, edit config.toml and the image, then:
#   kubectl create secret generic streamprog --from-literal=STREAMPROG_HTTP__TOKEN=...
#   kubectl apply -k deploy/kubernetes
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization

images:
  - {name: streamprog, newName: registry.example/streamprog, newTag: 0.2.0}

labels:
  - pairs: {app.kubernetes.io/name: streamprog}
    includeSelectors: true

resources: [archive.yaml, worker.yaml, refit.yaml, serve.yaml]

patches:
  - path: common.yaml
    target: {kind: Deployment}

configMapGenerator:
  - name: streamprog
    files: [config.toml, model.json]
