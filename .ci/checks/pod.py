"""Runs a StatefulSet's pod on Docker as a kubelet would: its containers share one network namespace,
and each gets the manifest's own command, variables, files, user and memory limit."""

import json
import os
import re
from pathlib import Path

from common import Object, containers, environment, of_kind, run, volume_files

RUN = os.environ["RUN_NAME"]
LABEL = f"psync-proxy-ci={RUN}"
IMAGES = {"psync-proxy": os.environ["PROXY_IMAGE"], "redis": os.environ["REDIS_IMAGE"]}


def docker(*arguments: object) -> str:
    return run("docker", *arguments).strip()


def inspect(name: str) -> Object:
    return dict(json.loads(docker("inspect", name))[0])


class Pod:
    def __init__(self, objects: list[Object], workload: str, ordinal: int, scratch: Path) -> None:
        spec = next(item["spec"] for item in of_kind(objects, "StatefulSet") if item["metadata"]["name"] == workload)
        self.objects, self.spec = objects, spec["template"]["spec"]
        self.name = f"{RUN}-{workload}-{ordinal}"
        self.scratch = scratch / self.name
        labels = spec["template"]["metadata"]["labels"].items()
        self.services = [
            item["metadata"]["name"]
            for item in of_kind(objects, "Service")
            if item["spec"]["selector"].items() <= labels
        ]
        # This container only holds the namespace. Its resolver keeps unknown names from leaving the network.
        docker(
            "run",
            "-d",
            "--name",
            self.name,
            "--label",
            LABEL,
            "--network",
            RUN,
            "--dns",
            "127.0.0.1",
            *(f"--network-alias={service}" for service in self.services),
            IMAGES["redis"],
            "sleep",
            "infinity",
        )
        self.ip = inspect(self.name)["NetworkSettings"]["Networks"][RUN]["IPAddress"]

    def container(self, name: str) -> str:
        return f"{self.name}-{name}"

    def manifest(self, name: str) -> Object:
        return next(container for container in containers(self.spec) if container["name"] == name)

    def start(self, name: str, *more_arguments: str) -> None:
        """Starts a new container. Claimed volumes are kept from the last one; an emptyDir is not."""
        container = self.manifest(name)
        variables = environment(self.objects, container, self.ip)
        context = container["securityContext"]
        memory = container["resources"]["limits"]["memory"].removesuffix("i")
        command = [
            re.sub(r"\$\((\w+)\)", lambda match: variables[match[1]], word)
            for word in container.get("command", []) + container.get("args", [])
        ]
        docker(
            "run",
            "-d",
            "--name",
            self.container(name),
            "--label",
            LABEL,
            "--network",
            f"container:{self.name}",
            "--user",
            f"{context['runAsUser']}:{context['runAsGroup']}",
            "--memory",
            memory,
            "--memory-swap",
            memory,
            "--read-only",
            "--cap-drop=ALL",
            "--security-opt=no-new-privileges",
            "--health-interval=1s",
            *(f"--env={key}={value}" for key, value in variables.items()),
            *map(self.mount, container["volumeMounts"]),
            IMAGES[name],
            *command,
            *more_arguments,
        )

    def mount(self, mount: Object) -> str:
        name, path = mount["name"], mount["mountPath"]
        volume = next((volume for volume in self.spec["volumes"] if volume["name"] == name), None)
        if volume is None:
            claim = docker("volume", "create", "--label", LABEL, f"{self.name}-{name}")
            return f"--volume={claim}:{path}"
        if "emptyDir" in volume:
            return f"--tmpfs={path}:mode=1777"
        directory = self.scratch / name
        directory.mkdir(parents=True, exist_ok=True)
        directory.chmod(0o755)
        for file, text in (volume_files(self.objects, volume, {}) or {}).items():
            (directory / file).write_text(text)
            (directory / file).chmod(0o644)
        return f"--volume={directory}:{path}:ro"

    def execute(self, name: str, *command: object) -> str:
        return docker("exec", self.container(name), *command)

    def remove(self, name: str) -> None:
        docker("rm", "-f", self.container(name))

    def disconnect(self) -> None:
        docker("network", "disconnect", RUN, self.name)

    def connect(self) -> None:
        docker("network", "connect", *(f"--alias={service}" for service in self.services), RUN, self.name)
