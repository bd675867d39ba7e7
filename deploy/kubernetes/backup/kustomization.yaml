# The standalone proxies, and a nightly export of one of them to a volume.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization

resources:
  - ../standalone
  - cron-job.yaml

images:
  - name: psync-proxy
    newName: psync-proxy # where you pushed the image
    newTag: 0.3.0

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
                  # A new snapshot before the backlog leaves the old one behind. With no donor, each forks the master.
                  - { name: PSYNC_PROXY_SNAPSHOT_REFRESH, value: ahead }
