#!/bin/sh
# Usage: caught-up.sh [redis-cli options that reach a replica]
#
# Exits 0 once the replica has replayed to where its master's head was when this began. Exits 1 if that cannot be
# known, or has not happened after CAUGHT_UP_TIMEOUT seconds (600). Needs only redis-cli or valkey-cli.
set -u

cr=$(printf '\r')
newline='
'

say() {
    printf 'caught-up: %s\n' "$1" >&2
}

fail() {
    say "$1"
    exit 1
}

# field NAME INFO: prints a field's value, or nothing.
field() {
    case $2 in *"$newline$1:"*)
        set -- "${2#*"$newline$1:"}"
        printf %s "${1%%"$cr"*}"
        ;;
    esac
}

# ask OPTION... COMMAND...: prints the reply, or why there is none.
ask() {
    "$cli" --raw --no-auth-warning "$@" 2>&1 </dev/null
}

# setting NAME OPTION...: prints one of the replica's settings, and fails if it will not say.
setting() (
    name=$1
    shift
    reply=$(ask "$@" CONFIG GET "$name")
    case $reply in
    "$name") ;;
    "$name"?*) printf %s "${reply#"$name"?}" ;;
    *) exit 1 ;;
    esac
)

# ask_master AS OPTION...: prints the master's INFO. AS is "replica", for the login and the TLS that the replica itself
# uses with its master, or "caller", for those of the options.
ask_master() (
    as=$1
    shift
    given=$#
    if [ "$as" = replica ]; then
        password=$(setting masterauth "$@") || exit 1
        user=$(setting masteruser "$@")
        tls=$(setting tls-replication "$@")
        if [ "$tls" = yes ]; then
            ca=$(setting tls-ca-cert-file "$@")
            ca_dir=$(setting tls-ca-cert-dir "$@")
            cert=$(setting tls-client-cert-file "$@")
            key=$(setting tls-client-key-file "$@")
            cert=${cert:-$(setting tls-cert-file "$@")}
            key=${key:-$(setting tls-key-file "$@")}
            set -- "$@" --tls ${ca:+--cacert "$ca"} ${ca_dir:+--cacertdir "$ca_dir"} \
                ${cert:+--cert "$cert"} ${key:+--key "$key"}
        fi
        set -- "$@" ${user:+--user "$user"}
        # In the environment, where other users cannot see it.
        unset REDISCLI_AUTH VALKEYCLI_AUTH
        [ -z "$password" ] || export REDISCLI_AUTH="$password"
    fi

    # The given options that also suit the master move to the end, where they win. The rest are dropped.
    while [ "$given" -gt 0 ]; do
        words=2
        case $as:$1 in
        *:--cacert | *:--cacertdir | *:--cert | *:--key | *:--tls-ciphers | *:--tls-ciphersuites | *:-t | \
            caller:-a | caller:--pass | caller:--user | caller:-u | caller:--sni)
            set -- "$@" "$1" "$2"
            ;;
        *:-h | *:-p | *:-s | *:-n | *:-a | *:--pass | *:--user | *:-u | *:--sni) ;;
        *:--insecure | caller:--tls)
            set -- "$@" "$1"
            words=1
            ;;
        *) words=1 ;;
        esac
        shift "$words"
        given=$((given - words))
    done
    ask "$@" -h "$(field master_host "$replica")" -p "$(field master_port "$replica")" INFO replication
)

# find_head OPTION...: sets `id` and `head`, or fails and sets `refusal`.
find_head() {
    refusal=
    # A user that may replicate need not be allowed INFO, and the caller need not be allowed CONFIG.
    for as in replica caller; do
        master=$(ask_master "$as" "$@")
        id=$(field master_replid "$master")
        head=$(field master_repl_offset "$master")
        [ -z "$head" ] || return 0
        refusal="$refusal${master:+ as the $as: $master}"
    done
    return 1
}

cli=$(command -v redis-cli || command -v valkey-cli) || fail "neither redis-cli nor valkey-cli is on PATH"
timeout=${CAUGHT_UP_TIMEOUT:-600}
case $timeout in *[!0-9]* | 0?*) fail "CAUGHT_UP_TIMEOUT=$timeout: give a whole number of seconds" ;; esac

id=
head=
said=
rounds_left=$((timeout * 5))
# Only one section, since the shell searches a text in quadratic time.
replica=$(ask "$@" INFO replication)
while :; do
    link=$(field master_link_status "$replica")
    case $(field role "$replica") in
    master)
        # One that was promoted has nothing left to replay.
        [ "$(field loading "$(ask "$@" INFO persistence)")" = 1 ] || exit 0
        state="the server is loading"
        ;;
    slave)
        # Offsets compare only within one history, and a first sync or a failover changes its id.
        if [ -z "$head" ] || { [ "$link" = up ] && [ "$(field master_replid "$replica")" != "$id" ]; }; then
            find_head "$@" || [ "$link" != up ] || fail "cannot ask the master for its offset$refusal"
        fi
        if [ "$link" != up ]; then
            state="the replica's link is down"
        elif [ "$(field master_replid "$replica")" != "$id" ]; then
            state="the replica is not on its master's history"
        elif [ "$(field slave_repl_offset "$replica")" -ge "$head" ]; then
            exit 0
        else
            state="the replica has not reached offset $head"
        fi
        ;;
    *) fail "cannot ask the replica: $replica" ;;
    esac

    [ "$rounds_left" -gt 0 ] || fail "gave up after $timeout s: $state"
    [ "$state" = "$said" ] || say "waiting: $state"
    said=$state
    rounds_left=$((rounds_left - 1))
    # The shell cannot sleep by itself, but the CLI does after a command.
    ask "$@" -i 0.2 PING >/dev/null
    replica=$(ask "$@" INFO replication)
done
