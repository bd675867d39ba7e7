#!/bin/sh
# Usage: upgrade-sidecars.sh STATEFULSET IMAGE [kubectl options, such as --namespace cache]
#
# Gives the sidecar of each pod a new image, one pod at a time. No Redis restarts, so there is no failover.
# If it is interrupted, run it again: until it has ended, the StatefulSet replaces no pod by itself.
set -eu

[ $# -ge 2 ] || { echo "usage: upgrade-sidecars.sh STATEFULSET IMAGE [kubectl options]" >&2 && exit 2; }
name=$1 image=$2
shift 2
set=statefulset/$name
sidecar='[?(@.name=="psync-proxy")]'
# Holds the StatefulSet's own update strategy while this script has replaced it.
kept=psync-proxy/update-strategy

fail() {
    echo "$1" >&2
    exit 1
}

# await WHAT COMMAND...
await() {
    what=$1
    shift
    for _ in $(seq 300); do
        "$@" && return
        sleep 1
    done
    fail "gave up waiting until $what; no Redis has restarted, and this script can be run again with any image"
}

# read_field OBJECT JSONPATH KUBECTL_OPTION...
read_field() {
    object=$1 path=$2
    shift 2
    kubectl "$@" get "$object" --output "jsonpath=$path"
}

is_observed() {
    [ "$(read_field "$set" '{.metadata.generation}' "$@")" = "$(read_field "$set" '{.status.observedGeneration}' "$@")" ]
}

is_up_to_date() {
    [ "$(read_field "$set" '{.status.updatedReplicas}' "$@")" = "$(read_field "$set" '{.spec.replicas}' "$@")" ]
}

runs_new_sidecar() {
    now=$(read_field "$pod" "{.status.initContainerStatuses$sidecar.containerID} {.status.initContainerStatuses$sidecar.ready}" "$@")
    [ "${now% *}" != "$old_container" ] && [ "${now#* }" = true ]
}

[ -n "$(read_field "$set" "{.spec.template.spec.initContainers$sidecar.name}" "$@")" ] ||
    fail "$set has no sidecar called psync-proxy"

strategy=$(read_field "$set" "{.metadata.annotations.$kept}" "$@")
if [ -z "$strategy" ]; then
    # The pods are marked as up to date below, which would hide any other change that they still lack.
    await "Kubernetes has read $set" is_observed "$@"
    is_up_to_date "$@" || fail "some pods of $set lack an earlier change; finish that rollout first"
    strategy=$(read_field "$set" '{.spec.updateStrategy}' "$@")
    kubectl "$@" annotate "$set" "$kept=$strategy" >/dev/null
fi
kubectl "$@" patch "$set" --patch '{"spec":{"updateStrategy":{"type":"OnDelete","rollingUpdate":null}}}' >/dev/null
kubectl "$@" set image "$set" "psync-proxy=$image" >/dev/null
await "Kubernetes has read $set" is_observed "$@"
revision=$(read_field "$set" '{.status.updateRevision}' "$@")

pods=$(read_field pods "{range .items[?(@.metadata.ownerReferences[0].name==\"$name\")]}pod/{.metadata.name} {end}" "$@")
for pod in $pods; do
    old_container=none
    if [ "$(read_field "$pod" "{.spec.initContainers$sidecar.image}" "$@")" != "$image" ]; then
        old_container=$(read_field "$pod" "{.status.initContainerStatuses$sidecar.containerID}" "$@")
        kubectl "$@" set image "$pod" "psync-proxy=$image" >/dev/null
    fi
    await "the new sidecar of $pod is ready" runs_new_sidecar "$@"
    kubectl "$@" label "$pod" --overwrite "controller-revision-hash=$revision" >/dev/null
    echo "$pod: done"
done

# The controller must have seen every label before it may replace pods again.
await "all pods count as up to date" is_up_to_date "$@"
kubectl "$@" patch "$set" --type merge \
    --patch "{\"metadata\":{\"annotations\":{\"$kept\":null}},\"spec\":{\"updateStrategy\":$strategy}}" >/dev/null
