apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: any
spec:
  template:
    spec:
      containers:
        - name: psync-proxy
          envFrom:
            - configMapRef: { name: psync-proxy-archive }
            - secretRef: { name: psync-proxy-archive }
