"""What the deployment checks share: running programs, waiting, and reading manifests."""

import json
import os
import re
import socket
import subprocess
import time
import urllib.parse
import urllib.request
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import yaml

ROOT = Path(__file__).resolve().parents[2]
DEPLOY = ROOT / "deploy"
VERSION = os.environ["VERSION"]

# A part of a YAML or JSON document.
Object = dict[str, Any]
# The contents of files, by name.
Files = dict[str, str]
T = TypeVar("T")


class Failed(Exception):
    """A check did not hold."""


def require(condition: object, message: object) -> None:
    if not condition:
        raise Failed(message)


def run(*command: object, timeout: float = 120, **options: Any) -> str:
    """Returns a program's output, or fails with it."""
    words = [str(word) for word in command]
    done = subprocess.run(words, capture_output=True, text=True, timeout=timeout, **options)
    require(done.returncode == 0, f"{' '.join(words)} exited {done.returncode}:\n{done.stdout}{done.stderr}")
    return str(done.stdout)


def wait_for(what: str, probe: Callable[[], T | None], seconds: float = 60, pause: float = 0.1) -> T:
    """Returns the first true result of `probe`, which may fail until then."""
    deadline = time.monotonic() + seconds
    while True:
        try:
            result = probe()
            if result:
                return result
            last: object = result
        except (Failed, OSError) as error:
            last = error
        require(time.monotonic() < deadline, f"gave up after {seconds} s waiting until {what}; last result: {last}")
        time.sleep(pause)


def free_port() -> int:
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return int(probe.getsockname()[1])


def get(address: str, path: str, **query: str) -> str:
    direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    with direct.open(f"http://{address}{path}?{urllib.parse.urlencode(query)}".rstrip("?"), timeout=10) as response:
        return str(response.read().decode())


def documents(text: str) -> list[Object]:
    return [document for document in yaml.safe_load_all(text) if document]


def kustomize(name: str) -> list[Object]:
    return documents(run("kubectl", "kustomize", DEPLOY / "kubernetes" / name))


def dashboard_queries(job: str, instance: str) -> list[str]:
    dashboard = json.loads((DEPLOY / "grafana/psync-proxy.json").read_text())
    queries = [target["expr"] for panel in dashboard["panels"] for target in panel.get("targets", [])]
    queries += [
        re.sub(r"^label_values\((.*), \w+\)$", r"\1", variable["query"])
        for variable in dashboard["templating"]["list"]
        if variable["type"] == "query"
    ]
    return [
        query.replace("$job", job).replace("$instance", instance).replace("$__rate_interval", "5m") for query in queries
    ]


def of_kind(objects: list[Object], kind: str) -> list[Object]:
    return [item for item in objects if item["kind"] == kind]


def containers(pod: Object) -> list[Object]:
    return [*pod.get("initContainers", []), *pod["containers"]]


def volume_files(objects: list[Object], volume: Object, secrets: dict[str, Files]) -> Files | None:
    """The files that a ConfigMap or Secret volume holds, by name. None for any other volume."""
    if "configMap" in volume:
        maps: dict[str, Files] = {item["metadata"]["name"]: item["data"] for item in of_kind(objects, "ConfigMap")}
        return maps[volume["configMap"]["name"]]
    if "secret" in volume:
        return secret(objects, volume["secret"]["secretName"], secrets)
    return None


def secret(objects: list[Object], name: str, existing: dict[str, Files]) -> Files:
    shipped: dict[str, Files] = {item["metadata"]["name"]: item["stringData"] for item in of_kind(objects, "Secret")}
    return (existing | shipped)[name]


def environment(objects: list[Object], container: Object, pod_ip: str, secrets: dict[str, Files]) -> Files:
    """A container's variables, as the kubelet would resolve them."""

    def value(variable: Object) -> str:
        match variable:
            case {"value": literal}:
                return str(literal)
            case {"valueFrom": {"fieldRef": {"fieldPath": "status.podIP"}}}:
                return pod_ip
            case {"valueFrom": {"secretKeyRef": {"name": name, "key": key}}}:
                return secret(objects, name, {})[key]
        raise Failed(f"cannot resolve {variable}")

    variables: Files = {}
    for source in container.get("envFrom", []):
        if "secretRef" in source:
            variables |= secret(objects, source["secretRef"]["name"], secrets)
        else:
            variables |= volume_files(objects, {"configMap": source["configMapRef"]}, secrets) or {}
    return variables | {variable["name"]: value(variable) for variable in container.get("env", [])}
