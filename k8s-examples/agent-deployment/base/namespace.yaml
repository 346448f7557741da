apiVersion: v1
kind: Namespace
metadata:
  name: agents
  labels:
    pod-security.kubernetes.io/enforce: restricted
    # Turns on the admission policy.
    outrigger/own-objects-only: "true"
