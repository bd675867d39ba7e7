#!/bin/sh
# Usage: start-node.sh OPTION...
# Becomes Redis, in the role that most of the Sentinels give this pod.
set -u
trap 'exit 1' TERM
# shellcheck source=deploy/kubernetes/scripts/login.sh
. /scripts/login.sh

me=$(cat /etc/hostname).redis.$DOMAIN
# Longer than Sentinel needs for a failover, even at its second try.
give_up_at=$(($(date +%s) + 45))

# ask_sentinels COMMAND...: prints one line for each Sentinel that answers.
ask_sentinels() {
    for number in 0 1 2; do
        reply=$(cli_at "sentinel-$number.sentinel.$DOMAIN" -p 26379 SENTINEL "$@" 2>/dev/null) || continue
        printf '%s\n' "$reply" | tr '\n' ' '
        echo
    done
}

while :; do
    master=$(ask_sentinels GET-MASTER-ADDR-BY-NAME main | sort | uniq -d)
    case $master in
    "") echo "waiting for two Sentinels to agree on the master" ;;
    "$me "*)
        # A master that has restarted may have lost writes that its replicas hold, so one of them should take over.
        ask_sentinels REPLICAS main | grep -q '[a-z]' || break
        [ "$(date +%s)" -lt "$give_up_at" ] || break
        echo "waiting for the Sentinels to promote a replica"
        ;;
    *)
        # shellcheck disable=SC2086 # a host and a port
        set -- "$@" --replicaof $master
        break
        ;;
    esac
    sleep 1
done
exec sh /scripts/redis.sh start "$@" --replica-announce-ip "$me" --replica-announce-port "$PUBLIC_PORT"
