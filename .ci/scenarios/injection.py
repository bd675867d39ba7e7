"""`psync-proxy inject` on a running deployment that has the traps of the common charts."""

import json
import os
import re
import shutil
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from common import DEPLOY, ROOT, Failed, Object, documents, of_kind, require, run
from data import contents, converge, seed
from deployment import PROXY, Scenario, steps
from kube import Namespace, until
from nodes import Nodes
from server import Server

MANIFESTS = ROOT / "tests/fixtures/inject/chart.yaml"
BINARY = Path(
    os.environ.get("PROXY_BINARY") or Path(os.environ.get("CARGO_TARGET_DIR", ROOT / "target"), "debug", PROXY)
)


# Changes the manifests before they are applied.
Variation = Callable[[list[Object]], None]


def pod_of(objects: list[Object]) -> Object:
    pod: Object = of_kind(objects, "StatefulSet")[0]["spec"]["template"]["spec"]
    return pod


def start_as_root(objects: list[Object]) -> None:
    del pod_of(objects)["securityContext"]
    del pod_of(objects)["volumes"][1]["secret"]["defaultMode"]


def share_a_claim_for_backups(objects: list[Object]) -> None:
    spec = {"accessModes": ["ReadWriteOnce"], "resources": {"requests": {"storage": "1Gi"}}}
    objects.append({"apiVersion": "v1", "kind": "PersistentVolumeClaim", "metadata": {"name": "backups"}, "spec": spec})
    pod_of(objects)["volumes"].append({"name": "backups", "persistentVolumeClaim": {"claimName": "backups"}})
    pod_of(objects)["containers"][0]["volumeMounts"].append({"name": "backups", "mountPath": "/backups"})


class Joined(Nodes):
    def __init__(self, namespace: Namespace, flags: list[str], vary: Variation | None) -> None:
        super().__init__(namespace, 2, 6379)
        self.flags = flags
        objects = documents(MANIFESTS.read_text())
        if vary:
            vary(objects)
        namespace.apply(objects)
        namespace.await_rollout("redis")
        self.original = self.specs()

    def master(self, tag: str = "a") -> Server:
        for node in self.nodes:
            with suppress(Failed, OSError):
                if node.info()["role"] == "master":
                    return node
        raise Failed("no node is a master")

    def live(self, form: str) -> str:
        return self.namespace.kubectl("get", "statefulset,service,networkpolicy,configmap", f"--output={form}")

    def specs(self) -> list[Object]:
        """Without the number of replicas."""
        return [item.get("spec", {}) | {"replicas": None} for item in json.loads(self.live("json"))["items"]]

    def inject(self, *flags: str) -> None:
        def apply() -> str:
            manifests = run(BINARY.resolve(), "inject", *flags, input=self.live("yaml"))
            return self.namespace.kubectl("apply", "--validate=false", "--filename=-", input=manifests)

        # The cluster refuses an object whose status has changed since it was read.
        until("the manifests are applied", apply, seconds=60)

    def generation(self) -> str:
        return self.namespace.kubectl("get", "statefulset/redis", "--output=jsonpath={.metadata.generation}")


def installer(flags: list[str], vary: Variation | None = None) -> Callable[[Namespace], Joined]:
    def a_chart_runs_with_no_sidecar(namespace: Namespace) -> Joined:
        nodes = Joined(namespace, flags, vary)
        seed(nodes.nodes[0], "a")
        converge(nodes.nodes[0], nodes.nodes[1:])
        return nodes

    return a_chart_runs_with_no_sidecar


def helm_takes_it_as_a_post_renderer(nodes: Joined) -> None:
    chart = nodes.namespace.scratch / "chart"
    (chart / "templates").mkdir(parents=True)
    (chart / "Chart.yaml").write_text("{ apiVersion: v2, name: cache, version: 1.0.0 }")
    shutil.copy(MANIFESTS, chart / "templates")
    path = f"{BINARY.resolve().parent}:{os.environ['PATH']}"
    environment = os.environ | {"HELM_DATA_HOME": str(nodes.namespace.scratch / "helm"), "PATH": path}
    run("helm", "plugin", "install", DEPLOY / "helm/psync-proxy-inject", env=environment)
    flags = [f"--post-renderer-args={flag}" for flag in nodes.flags]
    rendered = run("helm", "template", chart, "--post-renderer=psync-proxy-inject", *flags, env=environment)
    direct = run(BINARY.resolve(), "inject", *nodes.flags, MANIFESTS)
    by_helm, by_itself = (of_kind(documents(text), "StatefulSet")[0]["spec"] for text in (rendered, direct))
    require(by_helm == by_itself, f"Helm rendered {rendered}")


def one_rollout_adds_the_sidecars_and_loses_no_write(nodes: Joined) -> None:
    with nodes.under_writes():
        nodes.inject(*nodes.flags)
    generation = nodes.generation()
    nodes.inject(*nodes.flags)
    require(nodes.generation() == generation, "a second run has changed the StatefulSet")


def sentinel_does_not_pass_through_the_sidecar(nodes: Joined) -> None:
    address = nodes.nodes[1].pod.read()["status"]["podIP"]

    def is_seen() -> bool:
        clients = nodes.master()("CLIENT", "LIST").splitlines()
        return any(f" addr={address}:" in client and " name=sentinel-" in client for client in clients)

    until("the master sees the other pod's Sentinel at that pod's address", is_seen)


def it_fails_over_and_back(nodes: Joined) -> None:
    def hand_to(heir: Server) -> bool:
        master = nodes.master()
        if master is not heir:
            master("FAILOVER")
        return master is heir

    for heir in reversed(nodes.nodes):
        with nodes.under_writes():
            until(f"{heir.pod.name} is the master", lambda: hand_to(heir))
            nodes.shard()


def a_new_replica_is_fed(nodes: Joined) -> None:
    nodes.nodes.append(nodes.server("redis-2"))
    nodes.namespace.kubectl("scale", "statefulset/redis", "--replicas=3")
    converge(*nodes.shard())
    nodes.namespace.kubectl("scale", "statefulset/redis", "--replicas=2")
    nodes.nodes.pop()


def one_rollout_removes_them_and_loses_no_write(nodes: Joined) -> None:
    with nodes.writers[0].running():
        nodes.inject("--remove")
        nodes.namespace.await_rollout("redis")
    converge(nodes.nodes[0], nodes.nodes[1:])
    require(nodes.specs() == nodes.original, f"the objects were {nodes.original}, and are {nodes.specs()}")


def the_archive_brings_the_data_back_after_all_claims_are_lost(nodes: Joined) -> None:
    master = nodes.master()
    # The offset moves on with pings, for which nothing is uploaded. So it is read before the last write.
    before_last_write = master.number("master_repl_offset")
    master("SET", "{a}last", "x" * 10_000)
    saved = contents(master)

    def is_archived() -> bool:
        found = re.search(r"^psync_proxy_archive_offset_bytes (\S+)", master.pod.http(9380, "/metrics"), re.MULTILINE)
        return found is not None and float(found[1]) >= before_last_write + 10_000

    until("the archive has every write", is_archived)
    nodes.namespace.kubectl("scale", "statefulset/redis", "--replicas=0")
    nodes.namespace.kubectl("delete", "persistentvolumeclaims", "data-redis-0", "data-redis-1")
    nodes.namespace.kubectl("scale", "statefulset/redis", "--replicas=2")
    converge(*nodes.shard())
    require(contents(nodes.master()) == saved, "the master has come back with other data")


ADOPTION = [helm_takes_it_as_a_post_renderer, one_rollout_adds_the_sidecars_and_loses_no_write]
REMOVAL = [it_fails_over_and_back, a_new_replica_is_fed, one_rollout_removes_them_and_loses_no_write]
INTERCEPTING = [*ADOPTION, sentinel_does_not_pass_through_the_sidecar, *REMOVAL]
ARCHIVING = [
    one_rollout_adds_the_sidecars_and_loses_no_write,
    the_archive_brings_the_data_back_after_all_claims_are_lost,
]

SCENARIOS = [
    Scenario("inject", steps(installer(["--peers=10.244.0.0/16"]), INTERCEPTING), "privileged"),
    Scenario("inject-advertise", steps(installer(["--advertise"]), ADOPTION + REMOVAL), "baseline", by_default=False),
    Scenario("inject-root", steps(installer([], start_as_root), INTERCEPTING), "privileged", by_default=False),
    Scenario(
        "inject-archive",
        steps(installer(["--archive=file:///backups"], share_a_claim_for_backups), ARCHIVING),
        "privileged",
        by_default=False,
    ),
]
