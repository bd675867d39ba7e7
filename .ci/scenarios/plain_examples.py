"""The sidecar, standalone, second-tier and backup examples."""

import json
from pathlib import Path

from common import documents, kustomize, require
from data import contents, converge
from deployment import PROXY, Scenario, command, status, steps
from kube import Namespace, until
from plain import (
    Plain,
    a_changed_setting_arrives_with_no_restart,
    a_killed_proxy_costs_no_full_sync,
    a_master_whose_pod_is_deleted_is_held_off,
    idle_replicas_keep_their_links,
    more_replicas_and_new_replicas_cost_the_master_nothing,
    redis_alone,
    replicas_move_to_the_master_and_back,
    restore_refills_it_and_nobody_needs_a_full_sync,
    the_password_is_rotated_with_no_lost_link,
)


def the_sidecar_example_starts_on_one_fork(namespace: Namespace) -> Plain:
    namespace.apply(kustomize("sidecar"))
    plain = Plain(namespace, "redis-replication", [["redis-master-0"]])
    plain.await_install()
    listed = plain.master.info()["slave0"]
    ip = plain.master.pod.read()["status"]["podIP"]
    require(listed.startswith(f"ip={ip},port=6380,"), f"the master lists {listed}")
    for server in (plain.master, *plain.replicas):
        require("Starting Redis Server" in server.pod.log("redis"), f"{server.pod.name} bypassed the entry point")
    return plain


def two_tiers_start_with_two_replicas_on_the_master(namespace: Namespace) -> Plain:
    namespace.apply(redis_alone("psync-proxy-tier2") + kustomize("standalone") + kustomize("second-tier"))
    tiers = [[f"{name}-{number}" for number in range(2)] for name in (PROXY, "psync-proxy-tier2")]
    plain = Plain(namespace, "psync-proxy-tier2", tiers)
    plain.await_install()
    return plain


def clients_reach_the_master_while_its_sidecar_waits_to_be_restarted(plain: Plain) -> None:
    """This is the sidecar's second crash, after which the kubelet waits for some ten seconds."""
    pod = plain.master.pod
    was_ready = until("the pod is ready", pod.ready_since)
    pod.signal(PROXY, "KILL")
    until("the crash makes the pod unready", lambda: pod.ready_since() != was_ready)

    def is_back() -> bool:
        endpoints = plain.namespace.api.text(
            f"/apis/discovery.k8s.io/v1/namespaces/{plain.namespace.name}/endpointslices"
            "?labelSelector=kubernetes.io/service-name=redis-master"
        )
        seen.update(end["conditions"]["ready"] for item in json.loads(endpoints)["items"] for end in item["endpoints"])
        return pod.ready_since() is not None

    seen: set[bool] = set()
    until("the sidecar is back", is_back)
    require(seen == {True}, "the master was taken out of its Service")
    converge(plain.master, plain.replicas)


def replicas_resume_from_further_back_than_any_memory_holds(plain: Plain) -> None:
    sidecar = plain.master.pod
    before = plain.processes()
    with plain.under_writes_at_no_cost():
        for replica in plain.replicas:
            replica("REPLICAOF", "127.0.0.1", 1)
        # 160 MB: more than the master's backlog and the sidecar's memory limit.
        load = ["-q", "-c", "1", "-t", "set", "-n", "400", "-d", "100000"]
        for _ in range(4):
            sidecar.execute("redis", "redis-benchmark", "-a", plain.password, *load)
            offset = plain.master.number("master_repl_offset")
            until("the proxy has stored it", lambda: status(sidecar)["backlog"]["written_offset"] >= offset)
        for replica in plain.replicas:
            replica("REPLICAOF", plain.service, 6380)
    require(plain.processes() == before, "the sidecar restarted")


def a_snapshot_comes_from_a_replica(plain: Plain) -> None:
    def forks() -> list[int]:
        return [plain.master.number("total_forks"), sum(replica.number("total_forks") for replica in plain.replicas)]

    master, donors = forks()
    command(plain.master.pod, "refresh")
    require(forks() == [master, donors + 1], f"forks went from {[master, donors]} to {forks()}")


def the_master_comes_back_with_its_data_and_its_replicas_resume(plain: Plain) -> None:
    pod = plain.master.pod
    loads = [replica.loads() for replica in plain.replicas]
    # The second start finds the file that the first was given, which is out of date by then.
    for restart in (pod.replace, lambda: pod.await_restart("redis", after="KILL")):
        with plain.writer.running():
            pass
        converge(plain.master, plain.replicas)
        saved, process = contents(plain.master), plain.master.info()["run_id"]
        restart()
        until("another master answers", lambda: plain.master.info()["run_id"] != process and plain.master("PING"))
        require(contents(plain.master) == saved, f"the master lacks data: {pod.log('redis')}")
        converge(plain.master, plain.replicas)
        require(plain.master_costs() == {"forks": 0, "full syncs": 0}, plain.master_costs())
    require([replica.loads() for replica in plain.replicas] == loads, "a replica took a full sync")


def a_broken_file_shows_and_stops_nothing(plain: Plain) -> None:
    sidecar = plain.master.pod
    with plain.under_writes_at_no_cost():
        plain.configure("backlog_size", "backlog_sise")
        until("status shows it", lambda: "did you mean storage.backlog_size" in command(sidecar, "status"))
        command(sidecar, "health")
        # With no port to be read from the file, the commands try the default.
        plain.configure("[admin]", "[admin")
        until("status shows it", lambda: "not valid TOML" in command(sidecar, "status"))
        command(sidecar, "health")
        plain.configure("[admin", "[admin]")
        plain.configure("backlog_sise", "backlog_size")
        until("status is clear", lambda: not status(sidecar)["settings"]["invalid"])


def new_pods_start_on_the_new_password(plain: Plain) -> None:
    with plain.writer.running():
        plain.replicas[0].pod.replace()
        plain.proxies[0].await_restart(PROXY, after="TERM")
    converge(plain.master, plain.replicas)


def the_guard_is_turned_on_by_a_reload(plain: Plain) -> None:
    plain.configure("[admin]", '[guard]\nmode = "hold"\n\n[admin]')
    for proxy in plain.proxies:
        until(f"{proxy.name} has reloaded", lambda: status(proxy)["guard"]["mode"] == "hold")


def rolling_both_tiers_costs_no_full_sync(plain: Plain) -> None:
    with plain.under_writes_at_no_cost():
        # This adds a variable to the first tier.
        plain.namespace.apply(kustomize("backup"))
        plain.namespace.roll("psync-proxy-tier2")
        plain.namespace.await_rollout(PROXY)


def the_cron_job_exports_what_a_server_loads(plain: Plain) -> None:
    namespace = plain.namespace
    before = plain.costs()
    offset = plain.master.number("master_repl_offset")
    until("the proxy has stored all", lambda: status(plain.proxies[0])["backlog"]["written_offset"] >= offset)
    namespace.kubectl("create", "job", "tonight", "--from=cronjob/psync-proxy-backup")
    [job] = until("the Job has a pod", lambda: namespace.pods("job-name=tonight"))
    until("the Job has ended", lambda: job.read()["status"]["phase"] in ("Succeeded", "Failed"))
    require(job.read()["status"]["phase"] == "Succeeded", job.log("export"))
    namespace.apply(documents(Path(__file__).with_name("from-backup.yaml").read_text()))
    restored = plain.server("from-backup")
    until("a server has loaded the export", lambda: restored("DBSIZE"))
    require(contents(restored) == contents(plain.master), "the export differs from the master's data")
    require(plain.costs() == before, f"forks and full syncs went from {before} to {plain.costs()}")
    namespace.kubectl("delete", "pod/from-backup", "--wait=false")


SIDECAR = [
    a_killed_proxy_costs_no_full_sync,
    clients_reach_the_master_while_its_sidecar_waits_to_be_restarted,
    more_replicas_and_new_replicas_cost_the_master_nothing,
    replicas_move_to_the_master_and_back,
    replicas_resume_from_further_back_than_any_memory_holds,
    a_snapshot_comes_from_a_replica,
    the_master_comes_back_with_its_data_and_its_replicas_resume,
]
SETTINGS = [
    idle_replicas_keep_their_links,
    a_changed_setting_arrives_with_no_restart,
    the_password_is_rotated_with_no_lost_link,
    new_pods_start_on_the_new_password,
    a_broken_file_shows_and_stops_nothing,
]
TIERS = [
    a_killed_proxy_costs_no_full_sync,
    rolling_both_tiers_costs_no_full_sync,
    the_cron_job_exports_what_a_server_loads,
    the_guard_is_turned_on_by_a_reload,
    more_replicas_and_new_replicas_cost_the_master_nothing,
    a_master_whose_pod_is_deleted_is_held_off,
    restore_refills_it_and_nobody_needs_a_full_sync,
]
SCENARIOS = [
    Scenario("sidecar", steps(the_sidecar_example_starts_on_one_fork, SIDECAR)),
    Scenario("settings", steps(the_sidecar_example_starts_on_one_fork, SETTINGS)),
    Scenario("tiers", steps(two_tiers_start_with_two_replicas_on_the_master, TIERS)),
]
