"""Writes in which any loss or repeat shows, and the comparison of servers."""

import itertools
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

from common import Failed, require
from kube import until
from server import Server

KEYS = 500


def seed(master: Server, tag: str) -> None:
    """All keys carry the hash tag, so that one Cluster node holds them."""
    master("MSET", *(word for number in range(KEYS) for word in (f"{{{tag}}}{number}", number)))


def contents(server: Server) -> dict[str, list[str]]:
    if server.info()["cluster_enabled"] == "1":
        server("READONLY")
    keys = sorted(server("KEYS", "*"))
    lists = [key for key in keys if key.endswith("writes")]
    strings = [key for key in keys if key not in lists]
    values = server("MGET", *strings) if strings else []
    return {key: [value] for key, value in zip(strings, values, strict=True)} | {
        key: server("LRANGE", key, 0, -1) for key in lists
    }


def converge(master: Server, replicas: list[Server]) -> None:
    """Waits until each replica is on the master's history, with its data. Nobody may be writing."""

    def is_level(replica: Server) -> bool:
        want = master.info()
        have = replica.info()
        return (
            have.get("master_link_status") == "up"
            and have["master_replid"] == want["master_replid"]
            and int(have["master_repl_offset"]) >= offset
        )

    offset = until("the master answers", lambda: [master.number("master_repl_offset")])[0]
    wanted = contents(master)
    require(len(wanted) >= KEYS, f"{master.pod.name} has only {len(wanted)} keys")
    for replica in replicas:
        until(f"{replica.pod.name} has caught up", lambda: is_level(replica))
        require(contents(replica) == wanted, f"{replica.pod.name} has other data than {master.pod.name}")


class Writer:
    """Appends rising numbers to a list, at whichever server `find_master` names."""

    def __init__(self, find_master: Callable[[], Server], tag: str) -> None:
        self.find_master = find_master
        self.key = f"{{{tag}}}writes"
        self.numbers = itertools.count()
        self.acknowledged: list[int] = []

    def write_until(self, done: threading.Event) -> None:
        master = None
        while not done.wait(0.1 if master else 0.5):
            number = next(self.numbers)
            with suppress(Failed, OSError):
                server = master or self.find_master()
                master = None
                server("RPUSH", self.key, number)
                self.acknowledged.append(number)
                master = server

    def advance(self) -> None:
        wanted = len(self.acknowledged) + 3
        until(f"writes to {self.key} succeed", lambda: len(self.acknowledged) >= wanted)

    @contextmanager
    def running(self) -> Iterator[None]:
        """Writes from before the block until after it, and then looks for every write that was acknowledged."""
        done = threading.Event()
        thread = threading.Thread(target=self.write_until, args=[done], daemon=True)
        thread.start()
        try:
            self.advance()
            yield
            self.advance()
        finally:
            done.set()
            thread.join()
        stored = list(map(int, until("the master answers", lambda: self.find_master()("LRANGE", self.key, 0, -1))))
        require(stored == sorted(set(stored)), f"{self.key} has a write twice, or out of order")
        lost = set(self.acknowledged) - set(stored)
        require(not lost, f"{len(lost)} acknowledged writes to {self.key} are lost")
