# nft and node mode's rules, for an init container. From the repository's root:
#   docker build -f deploy/rules.Dockerfile -t psync-proxy-rules:0.3.0 .

ARG BUILD_IMAGE=debian:bookworm-slim

FROM ${BUILD_IMAGE} AS build
RUN test -x /usr/sbin/nft || { apt-get update && apt-get install --yes --no-install-recommends nftables; }
RUN for file in /usr/sbin/nft $(ldd /usr/sbin/nft | grep -o '/[^ ]*'); do install -D "$file" "/out$file" || exit; done

FROM scratch
LABEL org.opencontainers.image.title="psync-proxy-rules" \
      org.opencontainers.image.description="Sends Redis replicas to their master's psync-proxy sidecar"
COPY --from=build /out /
COPY deploy/node-mode.nft /
ENTRYPOINT ["/usr/sbin/nft", "--file", "/node-mode.nft"]
