# A Redis Cluster of three masters and three replicas, with a sidecar beside each node. Needs Kubernetes 1.29 or later,
# and a namespace that allows NET_ADMIN; ../cluster-restricted does without that.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization

resources:
  - ../scripts
  - nodes.yaml
  - create-job.yaml
  - network-policy.yaml
  - secret.yaml

components:
  - ../node-mode/sidecar
  - ../node-mode/rules

images:
  - name: psync-proxy
    newName: psync-proxy # where you pushed the images
    newTag: 0.3.0
  - name: psync-proxy-rules
    newName: psync-proxy-rules
    newTag: 0.3.0

configMapGenerator:
  - name: psync-proxy-rules
    literals:
      - REDIS_GROUP=999
      # Narrow these to your pods' networks if Redis also dials other servers on 6379, as MIGRATE may.
      - PEERS=10.0.0.0/8, 100.64.0.0/10, 172.16.0.0/12, 192.168.0.0/16
      - PEERS6=fc00::/7, 2000::/3
  - name: redis-scripts
    behavior: merge
    files: [node.sh, create.sh]
