"""Runs the Compose file on the image. .ci/containers cleans up."""

import json
import os

from common import DEPLOY, Object, require, run, wait_for

RUN = os.environ["RUN_NAME"]


def docker(*arguments: object) -> str:
    return run("docker", *arguments).strip()


def inspect(name: str) -> Object:
    return dict(json.loads(docker("inspect", name))[0])


def compose(*arguments: str) -> str:
    variables = os.environ | {"REDIS_PASSWORD": "example"}
    return run("docker-compose", "-p", RUN, "-f", DEPLOY / "compose.yaml", *arguments, env=variables)


def the_compose_file_replicates_through_the_proxy() -> None:
    compose("up", "-d", "--no-build")
    [master], [proxy], replicas = (compose("ps", "-q", service).split() for service in ("master", "proxy", "replica"))
    require(len(replicas) == 2, f"{len(replicas)} replicas")
    wait_for("the master takes a write", lambda: docker("exec", master, "redis-cli", "-e", "set", "key", "value"))
    for container in (proxy, *replicas):
        wait_for("it is healthy", lambda: inspect(container)["State"]["Health"]["Status"] == "healthy")
    for replica in replicas:
        wait_for("the replica has the write", lambda: docker("exec", replica, "redis-cli", "get", "key") == "value")
    status = json.loads(docker("exec", proxy, "psync-proxy", "status", "--json"))
    require(len(status["replicas"]) == 2, "the proxy was bypassed")
    user = inspect(proxy)["Config"]["User"]
    require(user == "65532:65532", f"the image runs as {user or 'root'}")


def as_pid_1_the_proxy_exits_0_on_sigterm_and_leaves_sound_files() -> None:
    proxy = compose("ps", "-q", "proxy").strip()
    docker("stop", "-t", "20", proxy)
    state = inspect(proxy)["State"]
    require(state["ExitCode"] == 0 and not state["OOMKilled"], f"the proxy ended with {state}")
    options = ["--rm", f"--label=psync-proxy-ci={RUN}", "--network=none", "--read-only", f"--volumes-from={proxy}"]
    docker("run", *options, os.environ["PROXY_IMAGE"], "verify")


if __name__ == "__main__":
    try:
        for check in (
            the_compose_file_replicates_through_the_proxy,
            as_pid_1_the_proxy_exits_0_on_sigterm_and_leaves_sound_files,
        ):
            check()
            print("ok:", check.__name__.replace("_", " "))
    except Exception:
        print(compose("logs", "--tail", "25"))
        raise
