# What all agents share. The overlays leave it out, so that deleting one agent keeps the namespace.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
namespace: agents
resources:
  - namespace.yaml
  - gateway-rbac.yaml
  - launcher-rbac.yaml
  - lifecycle-rbac.yaml
  - admission-policy.yaml
  - network-policy.yaml
