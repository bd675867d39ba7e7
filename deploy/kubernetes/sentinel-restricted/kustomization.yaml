# ../sentinel with no rules, so that it passes Pod Security `restricted`. Each node advertises its sidecar's port instead:
# clients pass through the sidecar too, and a sidecar that stays down for five seconds causes a failover.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization

resources:
  - ../sentinel

patches:
  - patch: |
      apiVersion: v1
      kind: ConfigMap
      metadata:
        name: psync-proxy-rules
      $patch: delete
  - patch: |
      apiVersion: apps/v1
      kind: StatefulSet
      metadata:
        name: redis
      spec:
        template:
          spec:
            initContainers:
              - { name: psync-proxy-rules, $patch: delete }
            containers:
              - name: redis
                env: [{ name: PUBLIC_PORT, value: "6380" }]
  - patch: |
      apiVersion: apps/v1
      kind: StatefulSet
      metadata:
        name: sentinel
      spec:
        template:
          spec:
            containers:
              - name: sentinel
                env: [{ name: PUBLIC_PORT, value: "6380" }]
