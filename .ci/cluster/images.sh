# shellcheck shell=bash
# Packs this machine's programs as image archives, for a cluster that can pull nothing. Needs no Docker engine.

# add_programs ROOT PROGRAM...: copies them to /usr/local/bin, with the libraries that they load.
add_programs() {
    local root=$1 program
    mkdir -p "$root"/{lib64,lib/x86_64-linux-gnu,usr/local/bin}
    cp -L /lib64/ld-linux-x86-64.so.2 "$root/lib64"
    for program in "${@:2}"; do
        cp -L "$program" "$root/usr/local/bin"
        { ldd "$(realpath "$program")" 2>/dev/null || true; } | awk '$2 == "=>" { print $3 }' |
            xargs -r cp -Lt "$root/lib/x86_64-linux-gnu"
    done
}

# add_shell ROOT BUSYBOX
add_shell() {
    local name
    install -D "$2" "$1/bin/busybox"
    for name in $("$2" --list); do
        [[ -e $1/bin/$name ]] || ln -s busybox "$1/bin/$name"
    done
}

# pack ROOT NAME CONFIG: replaces the directory ROOT by the archive ROOT.tar. CONFIG is the image's, as JSON.
pack() {
    local parts=$1.parts digest
    mkdir "$parts"
    tar -C "$1" -cf "$parts/layer.tar" .
    digest=$(sha256sum <"$parts/layer.tar")
    printf '{"architecture":"amd64","os":"linux","config":%s,"rootfs":{"type":"layers","diff_ids":["sha256:%s"]}}' \
        "$3" "${digest%% *}" >"$parts/config.json"
    printf '[{"Config":"config.json","RepoTags":["%s"],"Layers":["layer.tar"]}]' "$2" >"$parts/manifest.json"
    tar -C "$parts" -cf "$1.tar" manifest.json config.json layer.tar
    rm -r "$1" "$parts"
}

# pack_proxy ROOT NAME BINARY: with the user and the directories of deploy/Dockerfile.
pack_proxy() {
    add_programs "$1" "$3"
    strip "$1/usr/local/bin/psync-proxy"
    pack "$1" "$2" '{"User":"65532:65532","WorkingDir":"/var/lib/psync-proxy","Volumes":{"/var/lib/psync-proxy":{}},
        "Entrypoint":["/usr/local/bin/psync-proxy"]}'
}

# pack_rules ROOT NAME: as deploy/rules.Dockerfile does.
pack_rules() {
    add_programs "$1" "$(command -v nft)"
    cp deploy/node-mode.nft "$1"
    pack "$1" "$2" '{"Entrypoint":["/usr/local/bin/nft","--file","/node-mode.nft"]}'
}

# pack_redis ROOT NAME BUSYBOX DIRECTORY_OF_PROGRAMS
pack_redis() {
    add_programs "$1" "$4"/redis-{server,cli,benchmark}
    # The sidecar example runs the proxy's binary here, which unlike that of the real image is not static.
    cp -L /lib/x86_64-linux-gnu/lib{gcc_s.so.1,m.so.6} "$1/lib/x86_64-linux-gnu"
    add_shell "$1" "$3"
    # The official image's entry point also loads the bundled modules, which this build lacks.
    printf '#!/bin/sh\necho "Starting Redis Server"\nexec "$@"\n' | install /dev/stdin "$1/usr/local/bin/docker-entrypoint.sh"
    pack "$1" "$2" '{"WorkingDir":"/data","Volumes":{"/data":{}},"Cmd":["redis-server"]}'
}

# pack_prometheus ROOT NAME
pack_prometheus() {
    add_programs "$1" "$(command -v prometheus)"
    pack "$1" "$2" '{"User":"65534","Entrypoint":["/usr/local/bin/prometheus"]}'
}

# pack_minio ROOT NAME BUSYBOX
pack_minio() {
    add_programs "$1" "$(command -v minio)"
    add_shell "$1" "$3"
    pack "$1" "$2" '{"User":"65532"}'
}

# pack_pause ROOT NAME BUSYBOX: what holds a pod's namespaces.
pack_pause() {
    add_shell "$1" "$3"
    pack "$1" "$2" '{"User":"65535","Entrypoint":["/bin/sh","-c","trap exit TERM; sleep 9999d & wait"]}'
}
