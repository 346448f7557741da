# The lifecycle sidecar of a bare pod (IDLE_ACTION=delete-pod, SNAPSHOT=true).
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
  - apiGroups: [""]
    resources: [pods]
    verbs: [get, list, watch, delete]
  # patch records a failed sync or snapshot on the claim that is kept.
  - apiGroups: [""]
    resources: [persistentvolumeclaims]
    verbs: [get, delete, patch]
  - apiGroups: [snapshot.storage.k8s.io]
    resources: [volumesnapshots]
    verbs: [get, list, create, delete]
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
