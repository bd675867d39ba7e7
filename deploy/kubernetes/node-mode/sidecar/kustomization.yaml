# Adds the node-mode sidecar to each StatefulSet that has the label psync-proxy/node-mode: "true".
# Redis must listen on 6379, with its password in the Secret `redis`, key `password`. Needs Kubernetes 1.29 or later.
apiVersion: kustomize.config.k8s.io/v1alpha1
kind: Component

patches:
  - path: sidecar.yaml
    target: { kind: StatefulSet, labelSelector: psync-proxy/node-mode=true }

configMapGenerator:
  - name: psync-proxy
    files: [config.toml]
    options:
      disableNameSuffixHash: true # the proxy reloads the file by itself
