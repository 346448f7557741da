# Both pods mount it, so they share a node. With ReadWriteMany, drop the runner's affinity.
apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  name: workspace
spec:
  accessModes: [ReadWriteOnce]
  resources: {requests: {storage: 10Gi}}
