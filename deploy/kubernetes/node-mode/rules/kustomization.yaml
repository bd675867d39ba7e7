# Loads deploy/node-mode.nft in the pods of each StatefulSet that has the label psync-proxy/node-mode: "true".
# That takes NET_ADMIN, which the Pod Security levels baseline and restricted refuse.
#
# Generate a ConfigMap psync-proxy-rules beside it, so that a change rolls the pods. It needs all three keys:
#   REDIS_GROUP     The runAsGroup of Redis, which no other container in its pod may have.
#   PEERS, PEERS6   The pods' networks, separated by commas. While they are empty nothing is intercepted: keep them so
#                   until every pod has its sidecar.
apiVersion: kustomize.config.k8s.io/v1alpha1
kind: Component

patches:
  - path: rules.yaml
    target: { kind: StatefulSet, labelSelector: psync-proxy/node-mode=true }
