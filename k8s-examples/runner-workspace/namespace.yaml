apiVersion: v1
kind: Namespace
metadata:
  name: sessions
  labels:
    pod-security.kubernetes.io/enforce: restricted
