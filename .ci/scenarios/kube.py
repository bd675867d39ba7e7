"""A cluster's API, and a namespace in it. Every command names its context."""

import http.client
import json
import socket
import subprocess
import time
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from typing import Any, TypeVar

import yaml
from common import Failed, Object, containers, require, run, wait_for

T = TypeVar("T")
# Several scenarios share two cores with other tests.
DEADLINE = 180
# The examples ask for what a real Redis needs, and one small node could not hold them all.
REQUESTS = {"cpu": "10m", "memory": "16Mi"}


def until(what: str, probe: Callable[[], T | None], seconds: float = DEADLINE) -> T:
    return wait_for(what, probe, seconds, pause=0.5)


def stop(process: subprocess.Popen[Any]) -> None:
    process.kill()
    process.communicate()


def pod_template(item: Object) -> Object | None:
    spec = item.get("spec", {})
    template: Object | None = spec.get("jobTemplate", {}).get("spec", spec).get("template")
    return template


class Api:
    """Reads through one `kubectl proxy`, which costs far less than a kubectl for each question."""

    def __init__(self, context: str, scratch: Path, cleanup: ExitStack) -> None:
        self.context = context
        self.is_kind = context.startswith("kind-")
        self.socket = scratch / "api"
        command = ["kubectl", "--context", context, "proxy", "--unix-socket", str(self.socket)]
        cleanup.callback(stop, subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL))
        until(f"the cluster of the context {context} answers", lambda: self.text("/readyz"), seconds=30)

    def text(self, path: str) -> str:
        connection = http.client.HTTPConnection("localhost")
        with socket.socket(socket.AF_UNIX) as connection.sock:
            connection.sock.settimeout(15)
            connection.sock.connect(str(self.socket))
            try:
                connection.request("GET", path)
                response = connection.getresponse()
                body = response.read().decode(errors="replace")
            except http.client.HTTPException as error:
                raise Failed(f"GET {path}: {error!r}") from error
        require(response.status == 200, f"GET {path}: {response.status} {body[:300]}")
        return body


class Namespace:
    def __init__(self, api: Api, name: str, pod_security: str, scratch: Path) -> None:
        self.api = api
        self.name = name
        self.scratch = scratch
        self.path = f"/api/v1/namespaces/{name}"
        self.cleanup = ExitStack()
        # Whether servers are reached by `kubectl port-forward`, and not at their pods' addresses.
        self.forwards = api.is_kind
        self.labels = {"pod-security.kubernetes.io/enforce": pod_security}
        self.create()

    def create(self) -> None:
        self.apply([{"apiVersion": "v1", "kind": "Namespace", "metadata": {"name": self.name, "labels": self.labels}}])
        until("pods can be made", lambda: self.get("serviceaccounts/default"))

    def recreate(self) -> None:
        """Deletes it with all that it holds, and makes an empty one of the same name."""
        self.kubectl("delete", "namespace", self.name)
        self.create()

    def options(self) -> list[str]:
        return ["--context", self.api.context, "--namespace", self.name]

    def kubectl(self, *arguments: object, input: str = "") -> str:
        return run("kubectl", *self.options(), *arguments, input=input, timeout=DEADLINE)

    def helm(self, *arguments: object) -> str:
        return run("helm", "--kube-context", self.api.context, "--namespace", self.name, *arguments, timeout=330)

    def get(self, path: str) -> Object:
        return dict(json.loads(self.api.text(f"{self.path}/{path}")))

    def apply(self, objects: list[Object]) -> None:
        for item in objects:
            if template := pod_template(item):
                for container in containers(template["spec"]):
                    container.setdefault("resources", {})["requests"] = dict(REQUESTS)
        self.kubectl("apply", "--validate=false", "--filename=-", input=yaml.safe_dump_all(objects))

    def pods(self, selector: str = "") -> list["Pod"]:
        return [Pod(self, item["metadata"]["name"]) for item in self.get(f"pods?labelSelector={selector}")["items"]]

    def await_rollout(self, *names: str) -> None:
        def done(name: str) -> bool:
            item = json.loads(self.api.text(f"/apis/apps/v1/namespaces/{self.name}/statefulsets/{name}"))
            status = item["status"]
            counts = {status.get(key, 0) for key in ("replicas", "updatedReplicas", "readyReplicas")}
            return status.get("observedGeneration") == item["metadata"]["generation"] and counts == {
                item["spec"]["replicas"]
            }

        for name in names:
            until(f"{name} has rolled out", lambda: done(name), seconds=2 * DEADLINE)

    def roll(self, *names: str) -> None:
        self.kubectl("rollout", "restart", *(f"statefulset/{name}" for name in names))
        self.await_rollout(*names)

    def refresh_volumes(self) -> None:
        """Spares the wait for the kubelet's next round."""
        self.kubectl("annotate", "pods", "--all", "--overwrite", f"refreshed={time.time()}")

    def describe(self) -> str:
        """What a reader of a failure needs."""
        parts = [self.kubectl("get", "pods", "--output=wide")]
        parts += self.kubectl("get", "events", "--field-selector=type=Warning").splitlines()[-12:]
        for pod in self.pods():
            for container in containers(pod.read()["spec"]):
                try:
                    parts += [f"--- {pod.name} {container['name']}", *pod.log(container["name"]).splitlines()[-15:]]
                except Failed:
                    continue
        return "\n".join(parts)


class Pod:
    """Whichever pod has the name now."""

    def __init__(self, namespace: Namespace, name: str) -> None:
        self.namespace = namespace
        self.name = name

    def read(self) -> Object:
        return self.namespace.get(f"pods/{self.name}")

    def uid(self) -> str:
        return str(self.read()["metadata"]["uid"])

    def ready_since(self) -> str | None:
        conditions = self.read()["status"].get("conditions", [])
        ready = (item for item in conditions if item["type"] == "Ready" and item["status"] == "True")
        return next((str(item["lastTransitionTime"]) for item in ready), None)

    def container(self, name: str) -> Object:
        status = self.read()["status"]
        found = status.get("initContainerStatuses", []) + status.get("containerStatuses", [])
        return next((dict(item) for item in found if item["name"] == name), {})

    def log(self, container: str) -> str:
        return self.namespace.api.text(f"{self.namespace.path}/pods/{self.name}/log?container={container}")

    def http(self, port: int, path: str) -> str:
        return self.namespace.api.text(f"{self.namespace.path}/pods/{self.name}:{port}/proxy{path}")

    def execute(self, container: str, *command: object) -> str:
        return self.namespace.kubectl("exec", self.name, "--container", container, "--", *command)

    def signal(self, container: str, name: str) -> None:
        """From the node, since a container's first process ignores signals from inside."""
        # A kind node is a container of that name.
        node = ["docker", "exec", self.read()["spec"]["nodeName"]] * self.namespace.api.is_kind
        task = self.container(container)["containerID"].removeprefix("containerd://")
        run(*node, "ctr", "--namespace", "k8s.io", "tasks", "kill", "--signal", name, task)

    def await_restart(self, container: str, after: str) -> None:
        """Sends the signal `after`, and waits until the container runs again."""
        restarts = self.container(container)["restartCount"]
        self.signal(container, after)

        def is_back() -> bool:
            state = self.container(container)
            return bool(state["restartCount"] > restarts and state["started"])

        until(f"{container} in {self.name} is back", is_back)

    def replace(self) -> None:
        """Deletes it, and waits until its successor exists."""
        old = self.uid()
        self.namespace.kubectl("delete", "pod", self.name, "--wait=false")
        until(f"{self.name} is replaced", lambda: self.uid() != old)
