# The lifecycle sidecar. Pod names under a Deployment are random, so the Role cannot name them.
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
  # patch records a failed cleanup on the Deployment.
  - apiGroups: [apps]
    resources: [deployments]
    verbs: [get, delete, patch]
  # Only for IDLE_ACTION=scale-to-zero.
  - apiGroups: [apps]
    resources: [deployments/scale]
    verbs: [get, patch]
  # Leads from the pod to its own Deployment's UID.
  - apiGroups: [apps]
    resources: [replicasets]
    verbs: [get]
  - apiGroups: [""]
    resources: [persistentvolumeclaims]
    verbs: [get, delete]
  # Reads the agent's exit code from the pod's status, and sees a rollout or drain.
  - apiGroups: [""]
    resources: [pods]
    verbs: [get, list, watch]
  # Only for SNAPSHOT=true.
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
