apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
namespace: sessions
resources: [namespace.yaml, rbac.yaml, pvc.yaml, workspace.yaml, runner.yaml]
images:
  # Stand-ins. Put your agent's image and your tools' image here.
  - {name: runner, newName: outrigger/sandbox, newTag: 0.1.0}
  - {name: workspace, newName: outrigger/sandbox, newTag: 0.1.0}
patches:
  # Leaves out the wider account, which only finding the workspace by its labels needs.
  - target: {name: session-proxy}
    patch: '{$patch: delete, kind: any, metadata: {name: any}}'
