# shellcheck shell=sh
# Reads the mounted Secret, which follows changes as variables do not. `password` is what a pod logs in with;
# `second-password` exists during a rotation, and is accepted too.

secret=/run/secrets/redis
password=$(cat "$secret/password") || exit
second=
[ ! -e "$secret/second-password" ] || second=$(cat "$secret/second-password")
export REDISCLI_AUTH="$password"

# cli ARGUMENT...: asks this container's server, and fails on an error reply.
cli() {
    redis-cli -e --raw -p "${PORT:-6379}" "$@"
}

# cli_at HOST ARGUMENT...: the same for another pod, which may be gone.
cli_at() {
    cli -t 3 -h "$@"
}

# Prints the ACL rules for the passwords, as hashes.
password_rules() {
    for each in "$password" ${second:+"$second"}; do
        printf '#%s ' "$(printf %s "$each" | sha256sum | cut -c -64)"
    done
}

# Prints the line of a config file that asks for them.
user_line() {
    echo "user default on $(password_rules)~* &* +@all"
}

# Prints the password as a config file takes it, whatever characters it has.
quoted_password() {
    printf '"%s"' "$(printf %s "$password" | od -An -v -tx1 | tr -d '\n' | sed 's/ /\\x/g')"
}
