"""What every scenario has: a namespace, the Secret in it, and proxies to ask."""

import json
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import TypeVar

from common import DEPLOY, Failed, Object, require, run
from kube import DEADLINE, Namespace, Pod
from server import Server

PROXY = "psync-proxy"
NEW_PASSWORD = "n3w \"pass\" 'word' $HOME \\ #é"
D = TypeVar("D", bound="Deployment")


class Skipped(Exception):
    """The scenario cannot run here."""


def status(pod: Pod) -> Object:
    return dict(json.loads(pod.http(9380, "/status")))


def command(pod: Pod, *arguments: object) -> str:
    return pod.execute(PROXY, PROXY, *arguments)


def refusal(attempt: Callable[[], object], what: str) -> str:
    """Returns the complaint with which `attempt` must fail."""
    try:
        attempt()
    except Failed as error:
        return str(error)
    raise Failed(f"{what} was accepted")


class Deployment:
    def __init__(self, namespace: Namespace) -> None:
        self.namespace = namespace
        self.password = "change-me"

    def pod(self, name: str) -> Pod:
        return Pod(self.namespace, name)

    def server(self, name: str, port: int = 6379) -> Server:
        return Server(self.pod(name), lambda: self.password, port)

    def apply_passwords(self, password: str, second: str | None) -> None:
        """One step of a rotation, as docs/guides/rotate-password.md gives it."""
        patch = {"stringData": {"password": password}, "data": {"second-password": None}}
        if second:
            patch = {"stringData": {"password": password, "second-password": second}}
        self.namespace.kubectl("patch", "secret", "redis", "--type=merge", "--patch", json.dumps(patch))
        run(DEPLOY / "kubernetes/apply-passwords.sh", *self.namespace.options(), timeout=2 * DEADLINE)
        self.password = password

    def require_refused(self, password: str, pod: Pod, port: int) -> str:
        stranger = Server(pod, lambda: password, port)
        complaint = refusal(lambda: stranger("PING"), f"the old password at {pod.name}:{port}")
        require("WRONGPASS" in complaint, complaint)
        return complaint


@dataclass
class Scenario:
    name: str
    # Yields the name of each step that has passed.
    play: Callable[[Namespace], Iterator[str]]
    pod_security: str = "restricted"
    by_default: bool = True
    # It runs when the others have ended, since it would starve them or they it.
    is_heavy: bool = False


def steps(
    install: Callable[[Namespace], D], rest: Iterable[Callable[[D], None]]
) -> Callable[[Namespace], Iterator[str]]:
    """Each step starts from the state that the last one left."""

    def play(namespace: Namespace) -> Iterator[str]:
        deployment = install(namespace)
        yield install.__name__
        for step in rest:
            step(deployment)
            yield step.__name__

    return play
