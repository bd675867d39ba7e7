# Two more proxies that follow the standalone ones, behind the Service psync-proxy-tier2.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization

resources:
  - ../standalone

nameSuffix: -tier2

labels:
  - pairs: { app.kubernetes.io/instance: psync-proxy-tier2 }
    includeSelectors: true

patches:
  - patch: |
      apiVersion: apps/v1
      kind: StatefulSet
      metadata:
        name: psync-proxy
      spec:
        template:
          spec:
            containers:
              - name: psync-proxy
                env:
                  - name: PSYNC_PROXY_UPSTREAM
                    value: psync-proxy:6380
