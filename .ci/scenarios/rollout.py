"""A rolling restart with a long tail and no RDB that survives, with the sidecars and, as a control, without them."""

from collections.abc import Callable

from common import Object, kustomize, require
from data import converge, seed
from deployment import Scenario, steps
from kube import Namespace, until
from nodes import Nodes, Sentinels
from server import Server

# Each call writes some 7 MB of stream, in commands that take a replica as long as they took the master.
CHURN = "for n = 1, 100000 do redis.call('SET', KEYS[1], string.rep('x', 30)) end"
CHURNS = 20


def without_volumes(objects: list[Object], with_sidecars: bool) -> list[Object]:
    """Makes the Sentinel example into a common chart's: a node is ready when its link is up, and keeps no file."""
    nodes = next(item for item in objects if (item["kind"], item["metadata"]["name"]) == ("StatefulSet", "redis"))
    pod = nodes["spec"]["template"]["spec"]
    del nodes["spec"]["volumeClaimTemplates"]
    pod["volumes"].append({"name": "data", "emptyDir": {}})
    redis = pod["containers"][0]
    redis["args"][redis["args"].index("64mb")] = "1mb"
    link_is_up = "sh /scripts/redis.sh cli INFO replication | grep -qE 'role:master|master_link_status:up'"
    redis["startupProbe"] |= {"exec": {"command": ["sh", "-c", link_is_up]}, "periodSeconds": 1}
    if not with_sidecars:
        del pod["initContainers"]
    return objects


class Rollout(Sentinels):
    def __init__(self, namespace: Namespace, with_sidecars: bool) -> None:
        Nodes.__init__(self, namespace, 3, 6379)
        self.with_sidecars = with_sidecars
        self.sentinels = [self.server(f"sentinel-{number}", 26379) for number in range(3)]
        namespace.apply(without_volumes(kustomize("sentinel"), with_sidecars))
        namespace.await_rollout(*self.workloads)

    def shard(self, tag: str = "a") -> tuple[Server, list[Server]]:
        if self.with_sidecars:
            return super().shard(tag)
        return until("the replicas are attached", lambda: (self.master(), self.replicas(self.master())))


def installer(with_sidecars: bool) -> Callable[[Namespace], Rollout]:
    def the_nodes_keep_no_file(namespace: Namespace) -> Rollout:
        nodes = Rollout(namespace, with_sidecars)
        master, replicas = nodes.shard()
        seed(master, "a")
        converge(master, replicas)
        until("failover is possible", nodes.can_fail_over)
        return nodes

    return the_nodes_keep_no_file


def a_rolling_restart_after_a_long_tail_loses_no_write(nodes: Rollout) -> None:
    master, replicas = nodes.shard()
    for _ in range(CHURNS):
        master("EVAL", CHURN, 1, "{a}churn")
    master("SET", "{a}last", "kept")
    converge(master, replicas)
    old = {node: node.pod.uid() for node in nodes.nodes}
    with nodes.under_writes():
        nodes.namespace.kubectl("rollout", "restart", "statefulset/redis")
        for node in reversed(nodes.nodes):
            until(f"{node.pod.name} is ready again", lambda: node.pod.uid() != old[node] and node.pod.ready_since())
            found = until(f"{node.pod.name} answers", lambda: [node("GET", "{a}last")])
            require(found == ["kept"], f"{node.pod.name} is ready, and lacks writes from before the rollout")
    require(nodes.master()("GET", "{a}last") == "kept", "the rollout has lost old writes")


STEPS = [a_rolling_restart_after_a_long_tail_loses_no_write]
SCENARIOS = [
    Scenario("long-tail", steps(installer(with_sidecars=True), STEPS), "privileged", is_heavy=True),
    Scenario(
        "long-tail-control", steps(installer(with_sidecars=False), STEPS), "privileged", by_default=False, is_heavy=True
    ),
]
