"""A client for a Redis or a Sentinel in a pod."""

import re
import socket
import subprocess
import threading
from collections.abc import Callable
from typing import Any, BinaryIO

from common import Failed, require
from kube import Pod, stop


class Refused(Failed):
    """The server answered with an error."""


def read_reply(stream: BinaryIO) -> Any:
    line = stream.readline().decode()
    if not line.endswith("\r\n"):
        raise ConnectionError("the connection has closed")
    rest = line[1:-2]
    match line[0]:
        case "-":
            raise Refused(rest)
        case ":":
            return int(rest)
        case "$" | "*" if rest == "-1":
            return None
        case "$":
            return stream.read(int(rest) + 2)[:-2].decode()
        case "*":
            return [read_reply(stream) for _ in range(int(rest))]
    return rest


class Server:
    """After a failure, the next call connects anew. No call is repeated."""

    def __init__(self, pod: Pod, password: Callable[[], str], port: int = 6379) -> None:
        self.pod = pod
        self.password = password
        self.port = port
        self.lock = threading.RLock()
        self.forward: subprocess.Popen[str] | None = None
        self.connection: socket.socket | None = None
        pod.namespace.cleanup.callback(self.close)

    def __call__(self, *words: object) -> Any:
        with self.lock:
            try:
                connection = self.connection or self.connect()
                parts = [str(word).encode() for word in words]
                connection.sendall(b"*%d\r\n" % len(parts) + b"".join(b"$%d\r\n%b\r\n" % (len(p), p) for p in parts))
                with connection.makefile("rb") as stream:
                    return read_reply(stream)
            except OSError:
                self.close()
                raise

    def start_forward(self) -> tuple[str, int]:
        command = ["kubectl", *self.pod.namespace.options(), "port-forward", "--address=127.0.0.1"]
        self.forward = subprocess.Popen(
            [*command, self.pod.name, f":{self.port}"], stdout=subprocess.PIPE, stderr=subprocess.DEVNULL, text=True
        )
        found = re.search(r":(\d+) ->", self.forward.stdout.readline() if self.forward.stdout else "")
        if not found:
            raise ConnectionError(f"cannot forward to {self.pod.name}")
        return "127.0.0.1", int(found[1])

    def connect(self) -> socket.socket:
        self.close()
        status = self.pod.read()["status"]
        first = status.get("containerStatuses", [{"state": {}}])[0]
        require("running" in first["state"] and "podIP" in status, f"{self.pod.name} does not run")
        address = self.start_forward() if self.pod.namespace.forwards else (status["podIP"], self.port)
        connection = self.connection = socket.create_connection(address, timeout=3)
        connection.settimeout(20)
        try:
            self("AUTH", self.password())
        except Refused:
            self.close()
            raise
        return connection

    def close(self) -> None:
        with self.lock:
            if self.connection:
                self.connection.close()
            if self.forward:
                stop(self.forward)
            self.connection = None
            self.forward = None

    def info(self) -> dict[str, str]:
        return dict(line.split(":", 1) for line in self("INFO").splitlines() if ":" in line)

    def number(self, field: str) -> int:
        return int(self.info()[field])

    def loads(self) -> int:
        """The full syncs that this container has taken."""
        return self.pod.log("redis").count("MASTER <-> REPLICA sync: Loading DB in memory")
