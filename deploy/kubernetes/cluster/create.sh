#!/bin/sh
# Joins the six nodes into a cluster, unless they are in one.
set -eu
# shellcheck source=deploy/kubernetes/scripts/login.sh
. /scripts/login.sh

for number in 0 1 2 3 4 5; do
    node=redis-$number.redis
    until info=$(cli_at $node CLUSTER INFO); do
        sleep 1
    done
    case $info in
    *cluster_slots_assigned:0*) set -- "$@" "$node:6379" ;;
    *) echo "$node is in a cluster already" && exit 0 ;;
    esac
done
exec redis-cli --cluster create "$@" --cluster-replicas 1 --cluster-yes
