# Two accounts for session-proxy. A runner pod uses one of them.
#
# session-proxy finds the workspace by its labels. RBAC cannot select by label, so this account can
# read every pod in the namespace and exec into any of them.
apiVersion: v1
kind: ServiceAccount
metadata:
  name: session-proxy
automountServiceAccountToken: false
---
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata:
  name: session-proxy
rules:
  - apiGroups: [""]
    resources: [pods]
    verbs: [list, watch]
  # A WebSocket exec is authorised as get, and from Kubernetes 1.35 also as create.
  - apiGroups: [""]
    resources: [pods/exec]
    verbs: [get, create]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata:
  name: session-proxy
roleRef:
  apiGroup: rbac.authorization.k8s.io
  kind: Role
  name: session-proxy
subjects:
  - kind: ServiceAccount
    name: session-proxy
---
# session-proxy-named goes with WORKSPACE_POD and reaches that one pod alone. Prefer it, with an
# account for each session, where sessions share a namespace.
apiVersion: v1
kind: ServiceAccount
metadata:
  name: session-proxy-named
automountServiceAccountToken: false
---
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata:
  name: session-proxy-named
rules:
  - apiGroups: [""]
    resources: [pods]
    resourceNames: [workspace]
    verbs: [get, list, watch]
  - apiGroups: [""]
    resources: [pods/exec]
    resourceNames: [workspace]
    verbs: [get, create]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata:
  name: session-proxy-named
roleRef:
  apiGroup: rbac.authorization.k8s.io
  kind: Role
  name: session-proxy-named
subjects:
  - kind: ServiceAccount
    name: session-proxy-named
