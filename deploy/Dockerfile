# From the repository's root: docker build -f deploy/Dockerfile -t psync-proxy:0.3.0 .

# Needs Rust, a C compiler, CA certificates and glibc 2.34 or later, whose static build resolves names by itself.
ARG BUILD_IMAGE=rust:1.95-bookworm
# The binary is static, so any base will do.
ARG RUNTIME_IMAGE=scratch

FROM ${BUILD_IMAGE} AS build
WORKDIR /src
COPY . .
# Naming the target keeps the static flag away from procedural macros, which cannot take it.
RUN target="$(rustc --print host-tuple)" \
    && RUSTFLAGS="-C target-feature=+crt-static" cargo build --release --locked --bin psync-proxy --target "$target" \
    && install -D "target/$target/release/psync-proxy" /out/usr/local/bin/psync-proxy \
    && install -D -m 644 /etc/ssl/certs/ca-certificates.crt /out/etc/ssl/certs/ca-certificates.crt \
    && install -D -m 644 LICENSE /out/usr/share/doc/psync-proxy/LICENSE \
    && mkdir /volume \
    && rm -r target

FROM ${RUNTIME_IMAGE}
LABEL org.opencontainers.image.title="psync-proxy" \
      org.opencontainers.image.description="A transparent replication proxy for Redis and Valkey" \
      org.opencontainers.image.licenses="MIT"
COPY --from=build /out /
COPY --from=build --chown=65532:65532 /volume /var/lib/psync-proxy
USER 65532:65532
# The default storage.dir is relative, so it lands in the volume. No setting is given as ENV: it would beat the file.
WORKDIR /var/lib/psync-proxy
VOLUME /var/lib/psync-proxy
EXPOSE 6380 9380
HEALTHCHECK --interval=10s --timeout=5s CMD ["/usr/local/bin/psync-proxy", "health"]
ENTRYPOINT ["/usr/local/bin/psync-proxy"]
