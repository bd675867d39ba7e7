# shellcheck shell=bash
# Installs what the scripts in .ci/ need. Sourced from the repository's root.

tools=$PWD/target/validators
mkdir -p "$tools"
# The tag that the examples give the images.
VERSION=$(sed -n '0,/^version = "\(.*\)"$/s//\1/p' Cargo.toml)
export VERSION PYTHONDONTWRITEBYTECODE=1 PYTHONUNBUFFERED=1

# one_at_a_time COMMAND...: the scripts run side by side, and may want the same package.
one_at_a_time() (
    flock 9
    "$@" 9>&-
) 9>"$tools/lock"

# need_pypi NAME VERSION: for a package from its own makers. Puts its programs and modules on the paths.
need_pypi() {
    local dir=$tools/$1-$2
    one_at_a_time install_once "$dir" env PIP_ROOT_USER_ACTION=ignore python3 -m pip install --quiet \
        --disable-pip-version-check --no-compile --only-binary :all: "$1==$2" --target
    export PATH=$dir/bin:$PATH PYTHONPATH=$dir${PYTHONPATH:+:$PYTHONPATH}
}

# need_conda NAME VERSION: puts the programs of a conda-forge package on PATH.
need_conda() {
    local dir=$tools/$1-$2
    one_at_a_time install_once "$dir" micromamba create --yes --quiet --override-channels --channel conda-forge \
        "$1=$2" --prefix
    export PATH=$dir/bin:$PATH
}

# install_once DIRECTORY COMMAND...: runs the command with the directory as its last argument, unless it has succeeded before.
install_once() {
    [[ ! -e $1/finished ]] || return 0
    rm -rf "$1"
    "${@:2}" "$1" >/dev/null
    touch "$1/finished"
}

# need_debian PROGRAM:PACKAGE...: installs each package whose program is missing, and starts no service.
need_debian() {
    local pair missing=()
    for pair in "$@"; do
        command -v "${pair%:*}" >/dev/null || missing+=("${pair#*:}")
    done
    ((${#missing[@]} == 0)) || one_at_a_time install_debian "${missing[@]}"
}

install_debian() (
    # Debian starts a service as it is installed, unless this script forbids it.
    policy=/usr/sbin/policy-rc.d
    if [[ ! -e $policy ]]; then
        trap 'rm "$policy"' EXIT
        printf '#!/bin/sh\nexit 101\n' >"$policy"
        chmod +x "$policy"
    fi
    apt-get update -qq
    DEBIAN_FRONTEND=noninteractive apt-get install -qq --no-install-recommends "$@" >/dev/null
)

# need_unpacked PACKAGE: puts the files of a Debian package in $tools/PACKAGE, and installs nothing.
need_unpacked() {
    one_at_a_time install_once "$tools/$1" unpack_debian "$1"
}

unpack_debian() (
    mkdir "$2" && cd "$2" || exit
    apt-get download -qq "$1" 2>/dev/null || { apt-get update -qq && apt-get download -qq "$1"; }
    dpkg --extract ./*.deb . && rm ./*.deb
)

# What every check of the manifests needs.
need_kubernetes_tools() {
    need_conda kubernetes-client 1.34
    need_pypi kubernetes-validate 1.37.0 # brings PyYAML
    need_debian docker-compose:docker-compose redis-server:redis-server
}
