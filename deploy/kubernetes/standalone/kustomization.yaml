# Two proxies behind one Service, in front of an existing master. Name the master in config.toml.
# Its password is read from the existing Secret `redis`, key `password`.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization

resources:
  - proxies.yaml
  - services.yaml
  - disruption-budget.yaml

images:
  - name: psync-proxy
    newName: psync-proxy # where you pushed the image
    newTag: 0.3.0

configMapGenerator:
  - name: psync-proxy
    files: [config.toml]
    options:
      disableNameSuffixHash: true # the proxy reloads the file by itself
