# The scripts that the Redis pods of every example mount at /scripts.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization

configMapGenerator:
  - name: redis-scripts
    files: [redis.sh, login.sh, caught-up.sh]
    options:
      disableNameSuffixHash: true # a new name would restart every Redis
