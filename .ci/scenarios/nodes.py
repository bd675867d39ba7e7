"""Node mode: the Sentinel and Cluster examples in both forms, and the components on a StatefulSet that exists."""

import shutil
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import yaml
from common import DEPLOY, VERSION, Failed, documents, kustomize, require, run
from data import Writer, contents, converge, seed
from deployment import NEW_PASSWORD, PROXY, Deployment, Scenario, command, status, steps
from kube import DEADLINE, Namespace, until
from prometheus import Prometheus
from server import Server


class Nodes(Deployment):
    """Redis nodes in the StatefulSet `redis`, of which the first is the master unless a subclass knows better."""

    # A hash tag for each master.
    tags = ["a"]
    workloads = ["redis"]

    def __init__(self, namespace: Namespace, count: int, port: int) -> None:
        """`port` is the one that clients are sent to."""
        super().__init__(namespace)
        self.port = port
        self.nodes = [self.server(f"redis-{number}", port) for number in range(count)]
        self.writers = [self.writer(tag) for tag in self.tags]

    def writer(self, tag: str) -> Writer:
        return Writer(lambda: self.master(tag), tag)

    def master(self, tag: str = "a") -> Server:
        return self.nodes[0]

    def listed_port(self) -> int:
        return self.port

    def replicas(self, master: Server) -> list[Server]:
        history = master.info()["master_replid"]
        found = [node for node in self.nodes if node is not master and node.info()["master_replid"] == history]
        require(len(found) == len(self.nodes) // len(self.tags) - 1, f"{master.pod.name} has {len(found)} replicas")
        return found

    def shard(self, tag: str = "a") -> tuple[Server, list[Server]]:
        """Waits until the master's sidecar feeds all its replicas, and Redis lists them."""

        def settled() -> tuple[Server, list[Server]]:
            master = self.master(tag)
            replicas = self.replicas(master)
            routes = status(master.pod)["node"]["replicas"]
            found = [(route["route"], route["reason"]) for route in routes]
            require(found == [("fed", "listed")] * len(replicas), f"{master.pod.name} has the routes {routes}")
            listed = master("INFO").count(f",port={self.listed_port()},state=online")
            require(listed == len(replicas), master("ROLE"))
            return master, replicas

        return until(f"the replicas of {tag} are fed", settled)

    def fill(self) -> None:
        for tag in self.tags:
            master, replicas = self.shard(tag)
            seed(master, tag)
            converge(master, replicas)

    def costs(self) -> dict[str, tuple[int, int]]:
        """The forks and the full syncs of each Redis container."""
        return {
            node.pod.container("redis")["containerID"]: (node.number("total_forks"), node.loads())
            for node in self.nodes
        }

    @contextmanager
    def under_writes(self) -> Iterator[None]:
        with ExitStack() as writers:
            for writer in self.writers:
                writers.enter_context(writer.running())
            yield
            self.namespace.await_rollout(*self.workloads)
        for tag in self.tags:
            converge(*self.shard(tag))

    @contextmanager
    def under_writes_at_no_cost(self) -> Iterator[None]:
        before = until("all nodes answer", self.costs)
        with self.under_writes():
            yield
        after = until("all nodes answer", self.costs)
        same = all(costs == before.get(container, (0, 0)) for container, costs in after.items())
        require(same, f"forks and full syncs went from {[*before.values()]} to {[*after.values()]}")


class Example(Nodes):
    # What a new replica may have cost for its own sidecar.
    replica_forks = 0

    def __init__(self, namespace: Namespace, example: str, count: int) -> None:
        super().__init__(namespace, count, 6380 if example.endswith("-restricted") else 6379)
        namespace.apply(kustomize(example))
        self.prometheus = Prometheus(namespace, {"app.kubernetes.io/component": "node"})
        namespace.await_rollout(*self.workloads)

    def await_install(self) -> None:
        self.fill()
        for tag in self.tags:
            master, replicas = self.shard(tag)
            costs = [(node.number("total_forks"), node.loads()) for node in (master, *replicas)]
            cheap = all(forks <= self.replica_forks and loads == 1 for forks, loads in costs[1:])
            require(costs[0] == (1, 0) and cheap, f"forks and full syncs of {tag}: {costs}")
        until("failover is possible", self.can_fail_over)

    def can_fail_over(self) -> bool:
        raise NotImplementedError


class Sentinels(Example):
    workloads = ["redis", "sentinel"]

    def __init__(self, namespace: Namespace, example: str) -> None:
        super().__init__(namespace, example, 3)
        self.sentinels = [self.server(f"sentinel-{number}", 26379) for number in range(3)]

    def master(self, tag: str = "a") -> Server:
        for sentinel in self.sentinels:
            with suppress(Failed, OSError):
                host, port = sentinel("SENTINEL", "GET-MASTER-ADDR-BY-NAME", "main")
                require(int(port) == self.port, f"the Sentinels name the port {port}")
                return next(node for node in self.nodes if host.startswith(f"{node.pod.name}."))
        raise Failed(f"no Sentinel names a master on port {self.port}")

    def can_fail_over(self) -> bool:
        for sentinel in self.sentinels:
            known = sentinel("SENTINEL", "REPLICAS", "main") + sentinel("SENTINEL", "SENTINELS", "main")
            flags = [fields[fields.index("flags") + 1] for fields in known]
            require(flags == ["slave", "slave", "sentinel", "sentinel"], f"{sentinel.pod.name} knows {flags}")
        return True


class Cluster(Example):
    # Their slots lie in the three thirds.
    tags = ["a", "b", "c"]
    # Each node starts as an empty master.
    replica_forks = 1

    def __init__(self, namespace: Namespace, example: str) -> None:
        super().__init__(namespace, example, 6)

    def listed_port(self) -> int:
        """A Cluster takes its nodes' ports from the bus, so they announce none to their master."""
        return 6379

    def master(self, tag: str = "a") -> Server:
        for node in self.nodes:
            with suppress(Failed, OSError):
                if node.info()["role"] == "master":
                    node("EXISTS", tag)
                    return node
        raise Failed(f"no master serves {tag}")

    def can_fail_over(self) -> bool:
        for node in self.nodes:
            view = node("CLUSTER", "NODES")
            require(view.count("slave") == 3 and view.count(f":{self.port}@") == 6 and "fail" not in view, view)
        return True


def installer(kind: type[Sentinels | Cluster], example: str) -> Callable[[Namespace], Example]:
    def each_master_forks_once(namespace: Namespace) -> Example:
        nodes = kind(namespace, example)
        nodes.await_install()
        return nodes

    return each_master_forks_once


def a_killed_sidecar_is_no_failover(nodes: Nodes) -> None:
    master = nodes.master()
    with nodes.under_writes_at_no_cost():
        master.pod.await_restart(PROXY, after="KILL")
    require(nodes.master() is master, "the master has changed")


def a_frozen_sidecar_is_killed(nodes: Nodes) -> None:
    with nodes.under_writes_at_no_cost():
        nodes.master().pod.await_restart(PROXY, after="STOP")


def deleting_the_masters_pod_loses_no_write_and_costs_no_full_sync(nodes: Example) -> None:
    master = nodes.master()
    with nodes.under_writes_at_no_cost():
        master.pod.replace()
    require(nodes.master() is not master, "no replica took over")
    until("failover is possible", nodes.can_fail_over)


def rolling_all_pods_loses_no_write_and_costs_no_full_sync(nodes: Example) -> None:
    with nodes.under_writes_at_no_cost():
        for workload in nodes.workloads:
            nodes.namespace.roll(workload)
    until("failover is possible", nodes.can_fail_over)


def the_password_is_rotated_with_no_lost_link(nodes: Example) -> None:
    old = nodes.password
    before = [node.number("sync_partial_ok") for node in nodes.nodes], nodes.master()
    with nodes.under_writes_at_no_cost():
        nodes.apply_passwords(old, NEW_PASSWORD)
        nodes.apply_passwords(NEW_PASSWORD, old)
        nodes.apply_passwords(NEW_PASSWORD, None)
    require(([node.number("sync_partial_ok") for node in nodes.nodes], nodes.master()) == before, "a link was lost")
    nodes.require_refused(old, nodes.master().pod, 6380)


def sidecars_are_upgraded_in_place_with_no_failover(nodes: Example) -> None:
    def unchanged() -> list[object]:
        pods = [(node.pod.uid(), node.pod.container("redis")["containerID"]) for node in nodes.nodes]
        return [*pods, *(nodes.master(tag).pod.name for tag in nodes.tags)]

    # Another name for the same image is a change all the same.
    image = f"docker.io/library/{PROXY}:{VERSION}"
    before, sidecars = unchanged(), {node.pod.container(PROXY)["containerID"] for node in nodes.nodes}
    with nodes.under_writes_at_no_cost():
        run(DEPLOY / "kubernetes/upgrade-sidecars.sh", "redis", image, *nodes.namespace.options(), timeout=2 * DEADLINE)
    require(unchanged() == before, "a pod or a Redis restarted, or a master changed")
    require(not sidecars & {node.pod.container(PROXY)["containerID"] for node in nodes.nodes}, "an old sidecar runs")
    for node in nodes.nodes:
        require(not node.pod.read()["metadata"].get("deletionTimestamp"), f"{node.pod.name} is being replaced")


def no_alert_has_fired(nodes: Example) -> None:
    until("all sidecars are scraped", lambda: len(nodes.prometheus.query("psync_proxy_build_info")) == len(nodes.nodes))
    nodes.prometheus.require_quiet()


def a_crashed_master_does_not_come_back_with_old_data(nodes: Example) -> None:
    master, replicas = nodes.shard()
    master("SET", "{a}last", "written since the last save")
    converge(master, replicas)
    master.pod.await_restart("redis", after="KILL")
    heir, replicas = nodes.shard()
    require(heir is not master and heir("GET", "{a}last"), "the crashed master took the replicas back in time")
    converge(heir, replicas)
    until("failover is possible", nodes.can_fail_over)


def all_pods_come_back_from_being_deleted_at_once(nodes: Example) -> None:
    nodes.namespace.kubectl("delete", "pods", "--selector=app.kubernetes.io/name=redis")
    # That finds every earlier write.
    with nodes.under_writes():
        until("failover is possible", nodes.can_fail_over)


def a_master_that_comes_back_empty_is_held_and_one_command_heals_it(nodes: Example) -> None:
    master, replicas = nodes.shard()
    saved = contents(master)
    until("the guard has counted the keys", lambda: status(master.pod)["guard"]["last_keys"] == len(saved))
    master("CONFIG", "SET", "save", "")
    master.pod.execute("redis", "rm", "-f", "/data/dump.rdb")
    # The start scripts wait for a failover, so that has to be kept from happening.
    if isinstance(nodes, Sentinels):
        for sentinel in nodes.sentinels:
            sentinel("SENTINEL", "SET", "main", "quorum", len(nodes.sentinels) + 1)
        # The sidecar's volume goes with the pod.
        master.pod.replace()
    else:
        replicas[0]("CONFIG", "SET", "cluster-replica-no-failover", "yes")
        master.pod.await_restart("redis", after="KILL")
    until("the guard holds", lambda: status(master.pod)["guard"]["holding"])
    until("the master is empty", lambda: master("DBSIZE") == 0)
    for replica in replicas:
        require(until("the replica answers", lambda: [contents(replica)]) == [saved], "a replica lost data")

    if isinstance(nodes, Sentinels):
        until("a Sentinel has found the new pod", lambda: master("PUBSUB", "NUMSUB", "__sentinel__:hello")[1])
    command(master.pod, "restore", "--yes")
    heir, replicas = nodes.shard()
    require(heir is not master and contents(heir) == saved, "no replica with the data took over")
    converge(heir, replicas)
    require(not status(master.pod)["guard"]["holding"], "the guard still holds")


class Adopted(Nodes):
    """A user's own StatefulSet, in a copy of deploy/kubernetes."""

    def __init__(self, namespace: Namespace) -> None:
        super().__init__(namespace, 2, 6379)
        self.directory = shutil.copytree(DEPLOY / "kubernetes", namespace.scratch / "kubernetes") / "mine"
        self.directory.mkdir()
        shutil.copy(Path(__file__).with_name("existing.yaml"), self.directory)

    def apply(self, **kustomization: object) -> None:
        images = [{"name": name, "newTag": VERSION} for name in (PROXY, "psync-proxy-rules")]
        kustomization |= {"resources": ["existing.yaml"], "images": images}
        (self.directory / "kustomization.yaml").write_text(yaml.safe_dump(kustomization))
        self.namespace.apply(documents(run("kubectl", "kustomize", self.directory)))
        self.namespace.await_rollout("redis")


def a_statefulset_runs_with_no_sidecar(namespace: Namespace) -> Adopted:
    nodes = Adopted(namespace)
    nodes.apply()
    seed(nodes.master(), "a")
    converge(nodes.master(), nodes.nodes[1:])
    return nodes


def two_rollouts_put_it_behind_sidecars_with_no_full_sync(nodes: Adopted) -> None:
    with nodes.under_writes_at_no_cost():
        for peers in ("", "10.0.0.0/8"):
            rules = {"name": "psync-proxy-rules", "literals": ["REDIS_GROUP=999", f"PEERS={peers}", "PEERS6="]}
            nodes.apply(components=["../node-mode/sidecar", "../node-mode/rules"], configMapGenerator=[rules])
            until("the replica is attached", lambda: nodes.master().number("connected_slaves") >= 1)
            require(nodes.nodes[1].loads() == 0, "the replica took a full sync")


INTERCEPTING = [
    a_killed_sidecar_is_no_failover,
    deleting_the_masters_pod_loses_no_write_and_costs_no_full_sync,
    the_password_is_rotated_with_no_lost_link,
    rolling_all_pods_loses_no_write_and_costs_no_full_sync,
    no_alert_has_fired,
]
ADVERTISING = [
    deleting_the_masters_pod_loses_no_write_and_costs_no_full_sync,
    rolling_all_pods_loses_no_write_and_costs_no_full_sync,
    no_alert_has_fired,
]
DISASTERS = [a_crashed_master_does_not_come_back_with_old_data, all_pods_come_back_from_being_deleted_at_once]
EMPTIED = [a_master_that_comes_back_empty_is_held_and_one_command_heals_it]
IN_PLACE = [sidecars_are_upgraded_in_place_with_no_failover]
ADOPTION = [two_rollouts_put_it_behind_sidecars_with_no_full_sync, a_frozen_sidecar_is_killed]

SCENARIOS = [Scenario("component", steps(a_statefulset_runs_with_no_sidecar, ADOPTION), "privileged")]
for name, kind in (("cluster", Cluster), ("sentinel", Sentinels)):
    SCENARIOS += [
        Scenario(name, steps(installer(kind, name), IN_PLACE * (kind is Sentinels) + INTERCEPTING), "privileged"),
        Scenario(f"{name}-in-place", steps(installer(kind, name), IN_PLACE), "privileged", by_default=False),
        Scenario(f"{name}-restricted", steps(installer(kind, f"{name}-restricted"), ADVERTISING), by_default=False),
        Scenario(f"{name}-disasters", steps(installer(kind, name), DISASTERS), "privileged", by_default=False),
        Scenario(
            f"{name}-emptied",
            steps(installer(kind, name), EMPTIED),
            "privileged",
            by_default=kind is Sentinels,
            is_heavy=True,
        ),
    ]
