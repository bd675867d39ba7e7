# A master with the proxy as a native sidecar (Kubernetes 1.29 or later), and two replicas behind the proxy.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization

resources:
  - ../scripts
  - master.yaml
  - replicas.yaml
  - services.yaml
  - network-policy.yaml
  - secret.yaml

images:
  - name: psync-proxy
    newName: psync-proxy # where you pushed the image
    newTag: 0.3.0

configMapGenerator:
  - name: psync-proxy
    files: [config.toml]
    options:
      # The proxy reloads the file by itself. A new name would restart the pod, and the master with it.
      disableNameSuffixHash: true
