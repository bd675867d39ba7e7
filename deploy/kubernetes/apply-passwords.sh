#!/bin/sh
# Usage: apply-passwords.sh [kubectl options, such as --namespace cache]
#
# Gives every running Redis and Sentinel of an example the passwords that are in the Secret `redis`, with no restart.
# It is one step of a rotation: see docs/guides/rotate-password.md.
set -eu

selector=app.kubernetes.io/name=redis
passwords=$(kubectl "$@" get secret redis --output 'jsonpath={.data.password} {.data.second-password}')
pods=$(kubectl "$@" get pods --selector $selector --output name)
[ -n "$pods" ] || { echo "no pod has the label $selector" >&2 && exit 1; }

# A pod that has changed gets its volumes brought up to date at once.
kubectl "$@" annotate pods --selector $selector --overwrite "psync-proxy/refreshed=$(date +%s)-$$" >/dev/null
started=
for pod in $pods; do
    {
        outcome=$(echo "$passwords" | kubectl "$@" exec --stdin --quiet "$pod" -- sh /scripts/redis.sh apply-passwords 2>&1) ||
            { echo "$pod: $outcome" >&2 && exit 1; }
        echo "$pod: done"
    } &
    started="$started $!"
done

status=0
for process in $started; do
    wait "$process" || status=1
done
exit $status
