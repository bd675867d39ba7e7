"""A master, proxies and plain replicas, and the steps that suit every such deployment."""

import time
from collections.abc import Iterator
from contextlib import contextmanager

from common import Object, kustomize, of_kind, require
from data import KEYS, Writer, contents, converge, seed
from deployment import NEW_PASSWORD, PROXY, Deployment, command, status
from kube import Namespace, Pod, until

# The examples' repl-timeout.
REPLICA_TIMEOUT = 10


def named(objects: list[Object], kind: str, name: str) -> Object:
    return next(item for item in of_kind(objects, kind) if item["metadata"]["name"] == name)


def redis_alone(service: str, replicas: int = 2) -> list[Object]:
    """The sidecar example with no sidecar, and its replicas behind `service`."""
    objects = kustomize("sidecar")
    master = named(objects, "StatefulSet", "redis-master")["spec"]
    del master["volumeClaimTemplates"]
    del master["template"]["spec"]["initContainers"]
    pod = master["template"]["spec"]
    [redis] = pod["containers"]
    redis["command"] = ["sh", "/scripts/redis.sh", "start"]
    of_proxy = ("proxy-config", "proxy-data", "tools")
    redis["volumeMounts"] = [mount for mount in redis["volumeMounts"] if mount["name"] not in of_proxy]
    pod["volumes"] = [volume for volume in pod["volumes"] if volume["name"] not in of_proxy]
    followers = named(objects, "StatefulSet", "redis-replica")["spec"]
    followers["replicas"] = replicas
    arguments = followers["template"]["spec"]["containers"][0]["args"]
    arguments[arguments.index("redis-replication")] = service
    unwanted = [named(objects, "ConfigMap", PROXY), named(objects, "Service", "redis-replication")]
    return [item for item in objects if item not in unwanted + of_kind(objects, "NetworkPolicy")]


class Plain(Deployment):
    def __init__(self, namespace: Namespace, service: str, tiers: list[list[str]], replicas: int = 2) -> None:
        """`tiers` names the proxies' pods, those next to the master first. Replicas reach the last at `service`."""
        super().__init__(namespace)
        self.service = service
        self.tiers = [[self.pod(name) for name in tier] for tier in tiers]
        self.proxies = [pod for tier in self.tiers for pod in tier]
        self.master = self.server("redis-master-0")
        self.replicas = [self.server(f"redis-replica-{number}") for number in range(replicas)]
        self.writer = Writer(lambda: self.master, "a")
        # The master's data from before it was lost.
        self.saved: dict[str, list[str]] = {}

    def configure(self, old: str, new: str) -> None:
        """Edits the proxies' file."""
        for item in self.namespace.get("configmaps")["items"]:
            if text := item["data"].get("config.toml"):
                require(old in text, f"config.toml has no {old}")
                item["data"]["config.toml"] = text.replace(old, new)
                self.namespace.apply([item | {"apiVersion": "v1", "kind": "ConfigMap"}])
        self.namespace.refresh_volumes()

    def set_backlog_size(self, size: str) -> None:
        self.configure('backlog_size = "1GiB"', f'backlog_size = "{size}"')

    def accept_second_password(self, accept: bool) -> None:
        self.configure(*["# users = ", "users = "][:: 1 if accept else -1])

    def await_install(self) -> None:
        self.namespace.await_rollout("redis-master", "redis-replica")
        for proxy in self.proxies:
            until(f"{proxy.name} has its link", lambda: status(proxy)["upstream"]["link"] == "up")
        seed(self.master, "a")
        converge(self.master, self.replicas)
        first = len(self.tiers[0])
        costs = self.costs()
        require(self.master.number("connected_slaves") == first, "the master has replicas besides the proxies")
        require(costs.pop("full syncs") == first and 1 <= costs.pop("forks") <= first, self.costs())
        require(set(costs.values()) == {1}, f"the replicas took these full syncs: {costs}")

    def master_costs(self) -> dict[str, int]:
        return {"forks": self.master.number("total_forks"), "full syncs": self.master.number("sync_full")}

    def costs(self) -> dict[str, int]:
        return self.master_costs() | {replica.pod.name: replica.loads() for replica in self.replicas}

    def connections(self) -> list[int]:
        """Rises whenever any link is made again."""
        logs = (replica.pod.log("redis") for replica in self.replicas)
        return [self.master.number("sync_partial_ok"), *(log.count("Connecting to MASTER") for log in logs)] + [
            replica.pod.log("redis").count("Connection with master lost") for replica in self.replicas
        ]

    def processes(self) -> list[str]:
        return [proxy.container(PROXY)["containerID"] for proxy in self.proxies]

    @contextmanager
    def under_writes_at_no_cost(self) -> Iterator[None]:
        before = self.costs()
        with self.writer.running():
            yield
        converge(self.master, self.replicas)
        require(self.costs() == before, f"forks and full syncs went from {before} to {self.costs()}")


def a_killed_proxy_costs_no_full_sync(plain: Plain) -> None:
    with plain.under_writes_at_no_cost():
        for tier in plain.tiers:
            busiest = max(tier, key=lambda proxy: len(status(proxy)["replicas"]))
            busiest.await_restart(PROXY, after="KILL")


def more_replicas_and_new_replicas_cost_the_master_nothing(plain: Plain) -> None:
    before = plain.master_costs()
    with plain.writer.running():
        plain.namespace.kubectl("scale", "statefulset/redis-replica", f"--replicas={len(plain.replicas) + 1}")
        plain.replicas.append(plain.server(f"redis-replica-{len(plain.replicas)}"))
        plain.namespace.await_rollout("redis-replica")
        plain.namespace.roll("redis-replica")
    converge(plain.master, plain.replicas)
    require(plain.master_costs() == before, f"the master's costs went from {before} to {plain.master_costs()}")
    require(all(replica.loads() == 1 for replica in plain.replicas), plain.costs())


def a_changed_setting_arrives_with_no_restart(plain: Plain) -> None:
    before = plain.processes(), plain.connections()
    with plain.under_writes_at_no_cost():
        plain.set_backlog_size("2GiB")
        for proxy in plain.proxies:
            until(f"{proxy.name} has reloaded", lambda: status(proxy)["backlog"]["limit_bytes"] == 2 << 30)
    require((plain.processes(), plain.connections()) == before, "a proxy restarted, or a link was lost")


def replicas_move_to_the_master_and_back(plain: Plain) -> None:
    for address in (("redis-master", 6379), (plain.service, 6380)):
        with plain.under_writes_at_no_cost():
            for replica in plain.replicas:
                replica("REPLICAOF", *address)


def idle_replicas_keep_their_links(plain: Plain) -> None:
    before = plain.connections()
    # Nothing happens meanwhile, so there is no condition to wait for.
    time.sleep(REPLICA_TIMEOUT + 3)
    require(plain.connections() == before, "an idle replica lost its link")


def a_master_whose_pod_is_deleted_is_held_off(plain: Plain) -> None:
    plain.saved = contents(plain.master)
    for proxy in plain.tiers[0]:
        until(f"{proxy.name} has seen the keys", lambda: (status(proxy)["upstream"]["keys"] or 0) >= KEYS)
    loads = [replica.loads() for replica in plain.replicas]
    plain.master.pod.replace()

    def attached() -> int:
        return sum(len(status(proxy)["replicas"]) for proxy in plain.tiers[-1])

    until("a proxy answers", lambda: attached() >= 0)
    until("the replicas are back", lambda: attached() >= len(plain.replicas), seconds=20)
    for proxy in plain.tiers[0]:
        until(f"{proxy.name} holds", lambda: status(proxy)["guard"]["holding"])
    until("the master is empty", lambda: plain.master("DBSIZE") == 0)
    require(all(contents(replica) == plain.saved for replica in plain.replicas), "a replica lost data")
    require([replica.loads() for replica in plain.replicas] == loads, "a replica took a full sync")


def restore_refills_it_and_nobody_needs_a_full_sync(plain: Plain) -> None:
    def head(proxy: Pod) -> int:
        return int(status(proxy)["history"]["offset"])

    before = plain.costs()
    command(max(plain.tiers[0], key=head), "restore", "--yes")
    require(contents(plain.master) == plain.saved, "the master did not get its data back")
    with plain.under_writes_at_no_cost():
        for proxy in plain.proxies:
            until(f"{proxy.name} follows again", lambda: status(proxy)["upstream"]["link"] == "up")
    require(plain.costs() == before and before["full syncs"] == 0, f"costs went from {before} to {plain.costs()}")


def the_password_is_rotated_with_no_lost_link(plain: Plain) -> None:
    old = plain.password
    pods = [server.pod for server in (plain.master, *plain.replicas)] + plain.proxies

    def accepted(password: str) -> None:
        for proxy in plain.proxies:
            client = plain.server(proxy.name, 6380)
            client.password = lambda: password
            until(f"{proxy.name} takes the password", lambda: client("PING"))
            client.close()

    def add() -> None:
        plain.apply_passwords(old, NEW_PASSWORD)
        plain.accept_second_password(True)
        accepted(NEW_PASSWORD)

    def swap() -> None:
        plain.apply_passwords(NEW_PASSWORD, old)
        accepted(old)

    def remove() -> None:
        plain.accept_second_password(False)
        for proxy in plain.proxies:
            until(f"{proxy.name} refuses the old password", lambda: plain.require_refused(old, proxy, 6380))
        plain.apply_passwords(NEW_PASSWORD, None)
        plain.require_refused(old, plain.master.pod, 6379)

    ready = until("all are ready", lambda: all(times := [pod.ready_since() for pod in pods]) and times)
    for step in (add, swap, remove):
        before = plain.connections()
        with plain.under_writes_at_no_cost():
            step()
        require(plain.connections() == before, f"a link was lost at the step {step.__name__}")
        # A link that does break, at any step, must come back.
        with plain.under_writes_at_no_cost():
            plain.master("CLIENT", "KILL", "TYPE", "replica")
            for replica in plain.replicas:
                replica("CLIENT", "KILL", "TYPE", "master")
        until("all proxies are back", lambda: plain.master.number("connected_slaves") == len(plain.tiers[0]))
    for pod in pods[: 1 + len(plain.replicas)]:
        pod.execute("redis", *pod.read()["spec"]["containers"][0]["readinessProbe"]["exec"]["command"])
    require([pod.ready_since() for pod in pods] == ready, "a pod left its Service")
