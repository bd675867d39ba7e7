# A master, the proxy and two replicas:
#   REDIS_PASSWORD=... docker compose -f deploy/compose.yaml up -d
#   REDIS_PASSWORD=... docker compose -f deploy/compose.yaml exec proxy psync-proxy status
x-redis: &redis
  image: ${REDIS_IMAGE:-redis:8.8}
  environment:
    REDISCLI_AUTH: ${REDIS_PASSWORD:?set REDIS_PASSWORD to any password}
  restart: unless-stopped

services:
  master:
    <<: *redis
    command: [redis-server, --requirepass, "${REDIS_PASSWORD}", --masterauth, "${REDIS_PASSWORD}", --repl-backlog-size, 64mb]

  proxy:
    image: ${PROXY_IMAGE:-psync-proxy:0.3.0}
    build:
      context: ..
      dockerfile: deploy/Dockerfile
    environment:
      PSYNC_PROXY_UPSTREAM: master:6379
      PSYNC_PROXY_UPSTREAM_PASSWORD: ${REDIS_PASSWORD}
      PSYNC_PROXY_LISTEN: "[::]:6380"
      PSYNC_PROXY_ADMIN_LISTEN: "[::]:9380"
    volumes:
      - proxy-data:/var/lib/psync-proxy
    read_only: true
    cap_drop: [ALL]
    security_opt: ["no-new-privileges:true"]
    mem_limit: 128m
    stop_grace_period: 15s
    restart: unless-stopped
    depends_on: [master]

  replica:
    <<: *redis
    command: [redis-server, --requirepass, "${REDIS_PASSWORD}", --masterauth, "${REDIS_PASSWORD}", --replicaof, proxy, "6380"]
    volumes:
      - ./caught-up.sh:/probe/caught-up.sh:ro
    healthcheck:
      test: [CMD-SHELL, CAUGHT_UP_TIMEOUT=5 sh /probe/caught-up.sh]
      interval: 5s
      timeout: 10s
      start_period: 30m
    deploy:
      replicas: 2
    depends_on: [proxy]

volumes:
  proxy-data:
