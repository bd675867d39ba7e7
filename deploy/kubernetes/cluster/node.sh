#!/bin/sh
# The life of a Cluster node.
#
#   node.sh start OPTION...   Becomes Redis
#   node.sh joined            Succeeds once the node has found the others and caught up
#   node.sh hand-over         Has a replica take this master's place
set -u
# shellcheck source=deploy/kubernetes/scripts/login.sh
. /scripts/login.sh

# A master that has crashed may have lost writes that its replica holds. It stays away until that one has taken over.
start() {
    trap 'exit 1' TERM
    id=$(sed -n 's/ .* myself,master .*//p' /data/nodes.conf 2>/dev/null)
    if [ -n "$id" ] && grep -q "slave[^ ]* $id " /data/nodes.conf; then
        echo "this node was a master; waiting for its replica to take over"
        sleep 15 # three times cluster-node-timeout
    fi
    exec sh /scripts/redis.sh start "$@"
}

# Nodes remember one another by address, so when all pods are replaced at once none finds the others by itself.
meet_the_others() {
    number=0
    while ip=$(cli_at "redis-$number.redis" CONFIG GET cluster-announce-ip 2>/dev/null); do
        cli CLUSTER MEET "${ip##*[[:space:]]}" "$PUBLIC_PORT" 16379 >/dev/null
        number=$((number + 1))
    done
}

joined() {
    case $(cli CLUSTER INFO) in
    *cluster_slots_assigned:0*) ;; # it is new, and waits for create.sh or for you
    *cluster_state:ok*) exec sh /scripts/redis.sh caught-up ;;
    *cluster_state:fail*) meet_the_others && exit 1 ;;
    *) exit 1 ;;
    esac
}

hand_over() {
    for _ in $(seq 30); do
        info=$(cli INFO replication) || exit 0
        case $info in *role:slave*) exit 0 ;; esac
        replica=$(printf '%s\n' "$info" | sed -n 's/^slave[0-9]*:ip=\([^,]*\),.*state=online.*/\1/p' | head -n 1)
        # With no replica, as while one restarts, there is nobody to ask.
        [ -n "$replica" ] || exit 0
        cli_at "$replica" CLUSTER FAILOVER
        sleep 1
    done
}

case ${1:-} in
start) shift && start "$@" ;;
joined) joined ;;
hand-over) hand_over ;;
*) echo "usage: node.sh start | joined | hand-over" >&2 && exit 2 ;;
esac
