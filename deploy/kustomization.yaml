apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
namespace: lagwise

resources:
  - kubernetes/namespace.yaml
  - kubernetes/workers.yaml
  - kubernetes/dispatcher.yaml
  - kubernetes/locust.yaml

patches:
  - path: kubernetes/hardening.yaml
    target:
      kind: Deployment

images:
  - name: lagwise
    newName: lagwise    # where your cluster can pull the image from
    newTag: 0.1.0

configMapGenerator:
  - name: lagwise
    files: [scenario.toml, locustfile.py]

secretGenerator:
  - name: lagwise-token
    envs: [.env]
