# The lifecycle sidecar of a Sandbox (IDLE_ACTION=suspend). It deletes nothing.
apiVersion: v1
kind: ServiceAccount
metadata:
  name: lifecycle-sidecar
automountServiceAccountToken: false
---
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata:
  name: lifecycle-sidecar
rules:
  - apiGroups: [agents.x-k8s.io]
    resources: [sandboxes]
    verbs: [get, patch]
  # Reads the agent's exit code from the pod's status, and sees a rollout or drain.
  - apiGroups: [""]
    resources: [pods]
    verbs: [get, list, watch]
  # Shows each step, and any failure, in kubectl describe.
  - apiGroups: [""]
    resources: [events]
    verbs: [create]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata:
  name: lifecycle-sidecar
roleRef:
  apiGroup: rbac.authorization.k8s.io
  kind: Role
  name: lifecycle-sidecar
subjects:
  - kind: ServiceAccount
    name: lifecycle-sidecar
