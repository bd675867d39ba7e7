#!/bin/sh
# Becomes a Sentinel. Its file is written once and then is Sentinel's own; only the passwords are put in anew.
set -eu
# shellcheck source=deploy/kubernetes/scripts/login.sh
. /scripts/login.sh
umask 077
file=/data/sentinel.conf

first_settings() {
    cat <<END
port 26379
dir /data
sentinel resolve-hostnames yes
sentinel announce-hostnames yes
sentinel announce-ip $(cat /etc/hostname).sentinel.$DOMAIN
sentinel monitor main redis-0.redis.$DOMAIN $PUBLIC_PORT 2
sentinel down-after-milliseconds main 5000
sentinel failover-timeout main 10000
END
}

{
    if [ -e $file ]; then
        grep -Ev '^(user default|sentinel (auth|sentinel)-pass) ' $file
    else
        first_settings
    fi
    user_line
    printf 'sentinel auth-pass main %s\n' "$(quoted_password)"
    printf 'sentinel sentinel-pass %s\n' "$(quoted_password)"
} >$file.new
mv $file.new $file
exec redis-server $file --sentinel
