apiVersion: v2
name: psync-proxy
description: Replication proxies in front of an existing Redis or Valkey master
type: application
version: 0.3.0
appVersion: 0.3.0
keywords: [redis, valkey, replication]
