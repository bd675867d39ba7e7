# Helm 4 takes a post-renderer only as a plugin. This one runs the psync-proxy that is on PATH.
#   helm plugin install deploy/helm/psync-proxy-inject
apiVersion: v1
type: postrenderer/v1
name: psync-proxy-inject
version: 1.0.0
runtime: subprocess
runtimeConfig:
  platformCommand:
    - command: psync-proxy
      args: [inject]
