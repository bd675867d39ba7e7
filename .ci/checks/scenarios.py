"""Puts the sidecar manifests through faults on Docker, then starts the Compose file. .ci/containers cleans up."""

import json
import os
import sys
from pathlib import Path

from common import DEPLOY, Object, kustomize, require, run, wait_for
from pod import LABEL, RUN, Pod, docker, inspect

PROXY = "psync-proxy"
# Beyond the manifest: DEBUG DIGEST, and timers short enough for a test.
TEST_OPTIONS = ["--enable-debug-command", "local", "--repl-diskless-sync-delay", "0", "--repl-ping-replica-period", "1"]


def redis(pod: Pod, *command: str) -> str:
    return pod.execute("redis", "redis-cli", "-e", *command)


def info(pod: Pod) -> dict[str, str]:
    return dict(line.split(":", 1) for line in redis(pod, "info").splitlines() if ":" in line)


def digest(pod: Pod) -> str:
    return redis(pod, "debug", "digest")


class Cluster:
    def __init__(self, scratch: Path) -> None:
        docker("network", "create", "--internal", "--label", LABEL, RUN)
        self.objects, self.scratch = kustomize("sidecar"), scratch
        self.master = Pod(self.objects, "redis-master", 0, scratch)
        self.sidecar = self.master.container(PROXY)
        self.replicas: list[Pod] = []
        # The digest of the data that the master has lost.
        self.saved = ""

    def add_replica(self) -> Pod:
        replica = Pod(self.objects, "redis-replica", len(self.replicas), self.scratch)
        replica.start("redis", *TEST_OPTIONS)
        self.replicas.append(replica)
        return replica

    def proxy(self, *arguments: str) -> str:
        return self.master.execute(PROXY, PROXY, *arguments)

    def status(self) -> Object:
        return dict(json.loads(self.proxy("status", "--json")))

    def write(self, count: int = 20_000, size: int = 100) -> None:
        """Pushes onto a list, where a lost or repeated write shows."""
        password = self.master.execute("redis", "sh", "-c", "echo $REDISCLI_AUTH")
        self.master.execute(
            "redis",
            "redis-benchmark",
            "-a",
            password,
            "-q",
            "-t",
            "set,incr,rpush",
            "-r",
            "100000",
            "-P",
            "16",
            "-n",
            count,
            "-d",
            size,
        )

    def converge(self) -> None:
        def caught_up(replica: Pod) -> bool:
            want, have = info(self.master), info(replica)
            return (
                have["master_link_status"] == "up"
                and have["master_replid"] == want["master_replid"]
                and have["master_repl_offset"] == want["master_repl_offset"]
            )

        for replica in self.replicas:
            wait_for(f"{replica.name} has caught up", lambda: caught_up(replica))
        wanted = digest(self.master)
        require(
            all(digest(replica) == wanted for replica in self.replicas), "the replicas' data differs from the master's"
        )

    def full_syncs(self) -> tuple[int, list[int]]:
        """How often the master has served a full sync, and how often each replica has loaded one."""
        loads = [docker("logs", replica.container("redis")).count("Loading DB in memory") for replica in self.replicas]
        return int(info(self.master)["sync_full"]), loads


def the_sidecar_is_healthy_before_redis_starts(cluster: Cluster) -> None:
    cluster.master.start(PROXY)
    wait_for(
        "the image's health check passes", lambda: inspect(cluster.sidecar)["State"]["Health"]["Status"] == "healthy"
    )
    require(not cluster.status()["ready"], "the proxy is ready with no history")


def replicas_converge_on_one_full_sync_of_the_master(cluster: Cluster) -> None:
    cluster.master.start("redis", *TEST_OPTIONS)
    wait_for("the link is up", lambda: cluster.status()["upstream"]["link"] == "up")
    cluster.write()
    for replica in (cluster.add_replica(), cluster.add_replica()):
        for probe in ("startupProbe", "readinessProbe"):
            command = replica.manifest("redis")[probe]["exec"]["command"]
            wait_for(f"the replica's {probe} passes", lambda: replica.execute("redis", *command) is not None)
    cluster.converge()
    require(cluster.full_syncs() == (1, [1, 1]), f"full syncs: {cluster.full_syncs()}")
    master = info(cluster.master)
    require(master["connected_slaves"] == "1", f"the master has {master['connected_slaves']} replicas")
    require(master["slave0"].startswith(f"ip={cluster.master.ip},port=6380,"), f"the master lists {master['slave0']}")


def a_killed_sidecar_costs_no_full_sync(cluster: Cluster) -> None:
    before = cluster.full_syncs()
    docker("exec", "-d", cluster.master.container("redis"), "redis-cli", "-r", "3000", "-i", "0.001", "incr", "during")
    wait_for("the writer runs", lambda: redis(cluster.master, "get", "during"))
    docker("kill", cluster.sidecar)
    cluster.write()
    docker("start", cluster.sidecar)
    wait_for("the writer is done", lambda: redis(cluster.master, "get", "during") == "3000")
    cluster.converge()
    require(cluster.full_syncs() == before, f"full syncs went from {before} to {cluster.full_syncs()}")


def a_cut_network_costs_no_full_sync(cluster: Cluster) -> None:
    before = cluster.full_syncs()
    cluster.master.disconnect()
    # More than the master's backlog and the sidecar's memory limit: only the proxy's disk can hold it.
    for _ in range(4):
        cluster.write(count=2_000, size=10_000)
        offset = int(info(cluster.master)["master_repl_offset"])
        wait_for("the proxy has stored it", lambda: cluster.status()["backlog"]["written_offset"] >= offset)
    redis(cluster.master, "ltrim", "mylist", "0", "999")
    for replica in cluster.replicas:
        redis(replica, "config", "set", "repl-timeout", "2")
    for replica in cluster.replicas:
        wait_for("the replica gives up its link", lambda: info(replica)["master_link_status"] == "down")
        redis(replica, "config", "set", "repl-timeout", "60")
    cluster.master.connect()
    cluster.converge()
    require(cluster.full_syncs() == before, f"full syncs went from {before} to {cluster.full_syncs()}")
    require(not inspect(cluster.sidecar)["State"]["OOMKilled"], "the sidecar ran out of memory")


def a_snapshot_comes_from_a_replica(cluster: Cluster) -> None:
    def forks() -> tuple[int, int]:
        return int(info(cluster.master)["total_forks"]), sum(int(info(pod)["total_forks"]) for pod in cluster.replicas)

    master, donors = forks()
    offset = cluster.status()["history"]["offset"]
    cluster.proxy("refresh")
    wait_for("the new snapshot is stored", lambda: cluster.status()["snapshot"]["offset"] >= offset)
    require(forks() == (master, donors + 1), f"forks went from {(master, donors)} to {forks()}")


def an_empty_master_is_held_off_even_by_a_new_sidecar(cluster: Cluster) -> None:
    cluster.saved = digest(cluster.master)
    cluster.master.remove("redis")
    cluster.master.start("redis", *TEST_OPTIONS)
    wait_for("the guard holds", lambda: cluster.status()["guard"]["holding"])
    cluster.master.remove(PROXY)
    cluster.master.start(PROXY)
    wait_for("the new sidecar holds", lambda: cluster.status()["upstream"]["link"] == "holding")
    newcomer = cluster.add_replica()
    wait_for("a new replica gets the old data", lambda: digest(newcomer) == cluster.saved)
    require(redis(cluster.master, "dbsize") == "0", "the master is not empty")
    require(all(digest(replica) == cluster.saved for replica in cluster.replicas), "a replica lost data")


def restore_refills_the_master(cluster: Cluster) -> None:
    _, loads = cluster.full_syncs()
    cluster.proxy("restore", "--yes")
    require(digest(cluster.master) == cluster.saved, "the master did not get its data back")
    cluster.write()
    cluster.converge()
    require(cluster.full_syncs() == (0, loads), f"full syncs went from {(0, loads)} to {cluster.full_syncs()}")


def replicas_move_to_the_master_and_back_with_no_full_sync(cluster: Cluster) -> None:
    before = cluster.full_syncs()
    for address in (("redis-master", "6379"), ("redis-replication", "6380")):
        for replica in cluster.replicas:
            redis(replica, "replicaof", *address)
        cluster.write(count=1_000)
        cluster.converge()
    require(cluster.full_syncs() == before, f"full syncs went from {before} to {cluster.full_syncs()}")


def as_pid_1_the_sidecar_exits_0_on_sigterm_and_leaves_sound_files(cluster: Cluster) -> None:
    docker("stop", "-t", "20", cluster.sidecar)
    state = inspect(cluster.sidecar)["State"]
    require(state["ExitCode"] == 0 and not state["OOMKilled"], f"the sidecar ended with {state}")
    docker(
        "run",
        "--rm",
        "--label",
        LABEL,
        "--network=none",
        "--read-only",
        "--volumes-from",
        cluster.sidecar,
        os.environ["PROXY_IMAGE"],
        "verify",
        "--config",
        "/etc/psync-proxy/config.toml",
    )


def the_compose_file_replicates_through_the_proxy(cluster: Cluster) -> None:
    def compose(*arguments: str) -> str:
        return run(
            "docker-compose",
            "-p",
            RUN,
            "-f",
            DEPLOY / "compose.yaml",
            *arguments,
            env=os.environ | {"REDIS_PASSWORD": "example"},
        )

    compose("up", "-d", "--no-build")
    master, proxy, replicas = (compose("ps", "-q", service).split() for service in ("master", "proxy", "replica"))
    require(len(replicas) == 2, f"{len(replicas)} replicas")
    wait_for("the master takes a write", lambda: docker("exec", *master, "redis-cli", "-e", "set", "key", "value"))
    for replica in replicas:
        wait_for("the replica is healthy", lambda: inspect(replica)["State"]["Health"]["Status"] == "healthy")
        wait_for("the replica has the write", lambda: docker("exec", replica, "redis-cli", "get", "key") == "value")
    require(
        len(json.loads(docker("exec", *proxy, PROXY, "status", "--json"))["replicas"]) == 2, "the proxy was bypassed"
    )
    user = inspect(proxy[0])["Config"]["User"]
    require(user == "65532:65532", f"the image runs as {user or 'root'}")


# In order: each starts from the state that the last one left.
SCENARIOS = [
    the_sidecar_is_healthy_before_redis_starts,
    replicas_converge_on_one_full_sync_of_the_master,
    a_killed_sidecar_costs_no_full_sync,
    a_cut_network_costs_no_full_sync,
    a_snapshot_comes_from_a_replica,
    an_empty_master_is_held_off_even_by_a_new_sidecar,
    restore_refills_the_master,
    replicas_move_to_the_master_and_back_with_no_full_sync,
    as_pid_1_the_sidecar_exits_0_on_sigterm_and_leaves_sound_files,
    the_compose_file_replicates_through_the_proxy,
]

if __name__ == "__main__":
    try:
        cluster = Cluster(Path(sys.argv[1]))
        for scenario in SCENARIOS:
            scenario(cluster)
            print("ok:", scenario.__name__.replace("_", " "))
    except Exception:
        for name in docker("ps", "-a", "--filter", f"name={RUN}", "--format", "{{.Names}}").split():
            print(f"--- {name}\n" + run("sh", "-c", 'docker logs --tail 25 "$0" 2>&1', name))
        raise
