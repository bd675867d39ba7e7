# Has the proxies of any example keep an archive in a bucket, and adds a nightly `archive compact`.
# ../sidecar-archive and ../sentinel-archive show how to use it, and docs/guides/archive.md explains it.
#
# It needs a ConfigMap and a Secret, both named `psync-proxy-archive`, whose keys become variables. The first has
# PSYNC_PROXY_ARCHIVE_URL, and the second such keys as AWS_ACCESS_KEY_ID, or none where the cloud gives pods an identity.
apiVersion: kustomize.config.k8s.io/v1alpha1
kind: Component

resources:
  - compact.yaml

patches:
  - target: { kind: StatefulSet, labelSelector: psync-proxy/node-mode=true }
    path: sidecar.yaml
  - target: { kind: StatefulSet, name: redis-master }
    path: sidecar.yaml
  - target: { kind: StatefulSet, name: psync-proxy }
    path: standalone.yaml
