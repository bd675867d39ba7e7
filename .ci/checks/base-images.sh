# shellcheck shell=bash
# Makes stand-ins for the official Redis, Debian and Rust images out of a Debian host's own files.

# Prints each program and the libraries that it loads.
with_libraries() {
    printf '%s\n' "$@"
    ldd "$@" | awk '$2 == "=>" && $3 ~ /^\// { print $3 } /^\t\// { print $1 }'
}

# import IMAGE [TAR OPTION...]: makes an image of the paths on standard input, with links resolved.
import() {
    local image=$1
    shift
    sed -E 's,^/+,,; s,^(bin|lib|lib64)/,usr/\1/,' | sort -u >"${scratch:?}/paths"
    mkdir -p "$scratch/root/tmp"
    chmod 1777 "$scratch/root/tmp"
    ln -sfn -t "$scratch/root" usr/bin usr/lib usr/lib64
    tar -cf "$scratch/image.tar" -C "$scratch/root" .
    tar -rhf "$scratch/image.tar" "$@" -C / -T "$scratch/paths"
    docker import --change "LABEL psync-proxy-ci=$RUN_NAME" \
        --change "ENV PATH=$(rustc --print sysroot)/bin:/usr/bin CARGO_HOME=/cargo" "$scratch/image.tar" "$image" >/dev/null
    rm -r "$scratch/image.tar" "$scratch/root"
}

import_redis() {
    with_libraries /usr/bin/{redis-server,redis-cli,redis-benchmark,sh,sleep} | import "$1"
}

import_nft() {
    { with_libraries /usr/sbin/nft /usr/bin/{sh,bash,grep,install} && echo /usr/bin/ldd; } | import "$1"
}

# import_rust IMAGE MODE: Rust, a C compiler, and the crates of Cargo.lock, so that the build needs no network.
import_rust() {
    local sysroot gcc arch
    sysroot=$(rustc --print sysroot)
    gcc=$(dirname "$(cc -print-libgcc-file-name)")
    arch=$(cc -dumpmachine)

    mkdir -p "$scratch/root/cargo"
    cargo vendor --quiet --locked "$scratch/root/cargo/vendor" >/dev/null
    # Most of their weight is Windows's, which is never compiled.
    find "$scratch/root/cargo/vendor" -path '*/vendor/windows*' -type f -size +64k ! -name '*.json' ! -name '*.toml' -delete
    cat >"$scratch/root/cargo/config.toml" <<END
[source.crates-io]
replace-with = "vendored"

[source.vendored]
directory = "/cargo/vendor"
END
    if [[ $2 == --unoptimised ]]; then
        printf '[profile.release]\nopt-level = 0\nlto = "off"\ncodegen-units = 16\n' >>"$scratch/root/cargo/config.toml"
    fi
    {
        with_libraries /usr/bin/{sh,install,mkdir,rm,cc,as,ar,ld} "$gcc"/{cc1,collect2} "$sysroot"/bin/{rustc,cargo} |
            grep -v -e "^$sysroot/bin/\.\./" -e "^$gcc/"
        printf '%s\n' "$gcc" "$sysroot"/lib/{librustc_driver*,libLLVM*} "$sysroot/lib/rustlib/$(rustc --print host-tuple)" \
            /etc/ssl/certs/ca-certificates.crt
        dpkg -L libc6 libc6-dev linux-libc-dev | grep -E "^/usr/include/.*\.h$|/lib/$arch/[^/]*\.(a|o|so[.0-9]*)$"
    } | import "$1" --exclude cc1plus --exclude lto1 --exclude '*san.*' --exclude 'libstdc++*.a'
}
