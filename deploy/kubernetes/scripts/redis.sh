#!/bin/sh
# What the Redis and Sentinel containers run, with the passwords of the mounted Secret.
#
#   redis.sh start OPTION...   Becomes redis-server, with no password among its arguments
#   redis.sh ready             Succeeds if the server answers
#   redis.sh caught-up         Succeeds if it is a master, or a replica that has caught up
#   redis.sh cli ARGUMENT...   Is redis-cli, logged in
#   redis.sh apply-passwords   Is run by apply-passwords.sh
set -eu
# shellcheck source=deploy/kubernetes/scripts/login.sh
. /scripts/login.sh

# Fails unless the server answers to one of the two passwords, and leaves that one in REDISCLI_AUTH.
log_in() {
    cli PING 2>&1 && return
    [ -n "$second" ] && REDISCLI_AUTH=$second && cli PING
}

# Waits until the mounted Secret equals the one on standard input, which is in base64.
await_secret() {
    read -r wanted_password wanted_second || true
    wanted_password=$(printf %s "$wanted_password" | base64 -d)
    wanted_second=$(printf %s "$wanted_second" | base64 -d)
    for _ in $(seq 180); do
        # shellcheck source=deploy/kubernetes/scripts/login.sh
        . /scripts/login.sh
        [ "$password" != "$wanted_password" ] || [ "$second" != "$wanted_second" ] || return 0
        sleep 1
    done
    echo "the Secret has not reached this pod" >&2
    exit 1
}

apply_passwords() {
    await_secret
    if ! log_in >/dev/null 2>&1; then
        echo "the server is down or takes neither password; give the one that it has as second-password" >&2
        exit 1
    fi
    # shellcheck disable=SC2046 # one word for each password
    cli ACL SETUSER default resetpass $(password_rules) >/dev/null
    REDISCLI_AUTH=$password
    if [ "${PORT:-}" = 26379 ]; then
        printf %s "$password" | cli -x SENTINEL CONFIG SET sentinel-pass >/dev/null
        printf %s "$password" | cli -x SENTINEL SET main auth-pass
    else
        printf %s "$password" | cli -x CONFIG SET masterauth
    fi
}

action=${1:-}
[ $# = 0 ] || shift
case $action in
start)
    # The image's entry point loads the modules that come with Redis 8, such as JSON and search.
    entry_point=$(command -v docker-entrypoint.sh) || entry_point="env"
    exec "$entry_point" redis-server - "$@" <<END
$(user_line)
masterauth $(quoted_password)
END
    ;;
ready) log_in ;;
caught-up) log_in && CAUGHT_UP_TIMEOUT=5 exec sh /scripts/caught-up.sh ;;
cli) exec redis-cli -p "${PORT:-6379}" "$@" ;;
apply-passwords) apply_passwords ;;
*) echo "usage: redis.sh start | ready | caught-up | cli | apply-passwords" >&2 && exit 2 ;;
esac
