apiVersion: v1
kind: Namespace
metadata:
  name: lagwise
  labels:
    pod-security.kubernetes.io/enforce: restricted
