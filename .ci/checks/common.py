"""What the deployment checks share: running programs, waiting, and reading manifests."""

import subprocess
import time
from pathlib import Path

import yaml

ROOT = Path(__file__).resolve().parents[2]
DEPLOY = ROOT / "deploy"


class Failed(Exception):
    """A check did not hold."""


def require(condition, message):
    if not condition:
        raise Failed(message)


def run(*command, timeout=120, **options):
    """Returns a program's output, or fails with it."""
    words = [str(word) for word in command]
    done = subprocess.run(words, capture_output=True, text=True, timeout=timeout, **options)
    require(done.returncode == 0, f"{' '.join(words)} exited {done.returncode}:\n{done.stdout}{done.stderr}")
    return done.stdout


def wait_for(what, probe, seconds=60):
    """Returns the first true result of `probe`, which may fail until then."""
    deadline = time.monotonic() + seconds
    while True:
        try:
            last = probe()
            if last:
                return last
        except (Failed, OSError) as error:
            last = error
        require(time.monotonic() < deadline, f"gave up after {seconds} s waiting until {what}; last result: {last}")
        time.sleep(0.1)


def documents(text):
    return [document for document in yaml.safe_load_all(text) if document]


def kustomize(name):
    return documents(run("kubectl", "kustomize", DEPLOY / "kubernetes" / name))


def of_kind(objects, kind):
    return [item for item in objects if item["kind"] == kind]


def containers(pod):
    return pod.get("initContainers", []) + pod["containers"]


def volume_files(objects, volume, secrets):
    """The files that a ConfigMap or Secret volume holds, by name. None for any other volume."""
    if "configMap" in volume:
        maps = {item["metadata"]["name"]: item["data"] for item in of_kind(objects, "ConfigMap")}
        return maps[volume["configMap"]["name"]]
    if "secret" in volume:
        return secret(objects, volume["secret"]["secretName"], secrets)
    return None


def secret(objects, name, existing):
    shipped = {item["metadata"]["name"]: item["stringData"] for item in of_kind(objects, "Secret")}
    return (existing | shipped)[name]


def environment(objects, container, pod_ip):
    """A container's variables, as the kubelet would resolve them."""

    def value(variable):
        match variable:
            case {"value": literal}:
                return literal
            case {"valueFrom": {"fieldRef": {"fieldPath": "status.podIP"}}}:
                return pod_ip
            case {"valueFrom": {"secretKeyRef": {"name": name, "key": key}}}:
                return secret(objects, name, {})[key]
        raise Failed(f"cannot resolve {variable}")

    return {variable["name"]: value(variable) for variable in container.get("env", [])}
