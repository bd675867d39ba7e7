# ../sidecar with an archive. Applied to an empty namespace, it starts the master with the archive's newest data.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization

resources:
  - ../sidecar

components:
  - ../archive

configMapGenerator:
  # A change gives it a new name, and so rolls the pods.
  - name: psync-proxy-archive
    literals:
      - PSYNC_PROXY_ARCHIVE_URL=s3://backups/redis # yours; no other deployment may share it
      - AWS_REGION=us-east-1
      # For a store that is not Amazon's:
      # - PSYNC_PROXY_ARCHIVE_ENDPOINT=https://minio.example:9000

images:
  - name: psync-proxy
    newName: psync-proxy # where you pushed the image
    newTag: 0.3.0

patches:
  - path: prepare.yaml
