#!/usr/bin/env python3
"""The cluster's DNS, in place of CoreDNS: the A records of Services and of the pods behind headless ones.

Usage: resolver.py ADDRESS, in the directory that holds the cluster's certificate and token.
"""

import json
import socket
import ssl
import struct
import sys
import threading
import time
import urllib.request
from http.client import HTTPException
from pathlib import Path
from typing import Any

DOMAIN = ["svc", "cluster", "local"]
HEADER_BYTES = 12
TYPE_A = b"\0\1"
FOUND, NO_SUCH_NAME = 0x8580, 0x8583


class Watched:
    """All objects of one kind, kept current."""

    def __init__(self, path: str) -> None:
        self.items: dict[str, Any] = {}
        threading.Thread(target=self.follow, args=[path], daemon=True).start()

    def follow(self, path: str) -> None:
        login = {"Authorization": "Bearer " + Path("tokens").read_text().split(",")[0]}
        request = urllib.request.Request(f"https://127.0.0.1:6443{path}?watch=true", headers=login)
        while True:
            items = {}
            try:
                for line in urllib.request.urlopen(request, context=ssl.create_default_context(cafile="cert.pem")):
                    event = json.loads(line)
                    key = "{namespace}/{name}".format_map(event["object"]["metadata"])
                    items[key] = event["object"]
                    if event["type"] == "DELETED":
                        del items[key]
                    self.items = dict(items)
            except (OSError, KeyError, ValueError, HTTPException) as error:
                print(f"{path}: {error!r}", flush=True)
                time.sleep(1)


def addresses(labels: list[str], services: Watched, slices: Watched) -> list[str]:
    if len(labels) not in (5, 6) or labels[-3:] != DOMAIN:
        return []
    *pod, name, namespace = labels[:-3]
    service = services.items.get(f"{namespace}/{name}")
    if service and not pod and service["spec"]["clusterIP"] != "None":
        return [service["spec"]["clusterIP"]]
    return [
        endpoint["addresses"][0]
        for item in slices.items.values()
        if item["metadata"]["namespace"] == namespace
        and item["metadata"]["labels"].get("kubernetes.io/service-name") == name
        for endpoint in item["endpoints"] or []
        if endpoint["conditions"]["ready"] and pod in ([], [endpoint.get("hostname")])
    ]


def answer(query: bytes, services: Watched, slices: Watched) -> bytes:
    labels = []
    at = HEADER_BYTES
    while length := query[at]:
        labels.append(query[at + 1 : at + 1 + length].decode(errors="replace").lower())
        at += 1 + length
    found = addresses(labels, services, slices)
    records = found if query[at + 1 : at + 3] == TYPE_A else []
    header = query[:2] + struct.pack(">5H", FOUND if found else NO_SUCH_NAME, 1, len(records), 0, 0)
    # Each record points back at the question's name, and lives for five seconds.
    record = struct.pack(">3HIH", 0xC000 | HEADER_BYTES, 1, 1, 5, 4)
    return header + query[HEADER_BYTES : at + 5] + b"".join(record + socket.inet_aton(ip) for ip in records)


def main() -> None:
    services = Watched("/api/v1/services")
    slices = Watched("/apis/discovery.k8s.io/v1/endpointslices")
    with socket.socket(type=socket.SOCK_DGRAM) as server:
        server.bind((sys.argv[1], 53))
        while True:
            query, client = server.recvfrom(4096)
            try:
                server.sendto(answer(query, services, slices), client)
            except (IndexError, OSError) as error:
                print(f"{client}: {error!r}", flush=True)


if __name__ == "__main__":
    main()
