"""The Helm chart: its upgrades, its refusals, and the alerts that it ships."""

import os
from pathlib import Path

from common import DEPLOY, VERSION, dashboard_queries, require
from deployment import PROXY, Scenario, Skipped, refusal, steps
from kube import REQUESTS, Namespace, until
from plain import (
    Plain,
    a_changed_setting_arrives_with_no_restart,
    a_killed_proxy_costs_no_full_sync,
    a_master_whose_pod_is_deleted_is_held_off,
    more_replicas_and_new_replicas_cost_the_master_nothing,
    redis_alone,
    restore_refills_it_and_nobody_needs_a_full_sync,
    the_password_is_rotated_with_no_lost_link,
)
from prometheus import Prometheus

CHART = DEPLOY / "helm/psync-proxy"


class Release(Plain):
    """The chart's proxies, with one replica behind them."""

    def __init__(self, namespace: Namespace, chart: Path, proxies: int, *values: str) -> None:
        super().__init__(namespace, PROXY, [[f"{PROXY}-{number}" for number in range(proxies)]], replicas=1)
        namespace.apply(redis_alone(PROXY, replicas=1))
        values += ("upstream.address=redis-master:6379", "upstream.auth.existingSecret=redis")
        values += (f"replicaCount={proxies}", f"resources.requests.cpu={REQUESTS['cpu']}")
        namespace.helm("install", PROXY, chart, "--wait", "--set", ",".join(values))
        self.await_install()

    def upgrade(self, *values: str) -> None:
        self.namespace.helm("upgrade", PROXY, CHART, "--reuse-values", "--wait", "--set", ",".join(values))
        self.namespace.await_rollout(PROXY)

    def set_backlog_size(self, size: str) -> None:
        self.upgrade(f"config.storage.backlog_size={size}")
        self.namespace.refresh_volumes()

    def accept_second_password(self, accept: bool) -> None:
        self.upgrade(f"downstream.auth.secondPasswordKey={'second-password' * accept}")
        self.namespace.refresh_volumes()

    def images(self) -> set[str]:
        return {proxy.read()["spec"]["containers"][0]["image"] for proxy in self.proxies}


def the_chart_installs(namespace: Namespace) -> Release:
    return Release(namespace, CHART, 2, "config.guard.mode=hold")


def the_released_chart_installs(namespace: Namespace) -> Release:
    if "RELEASED_CHART" not in os.environ:
        raise Skipped("this clone's history lacks the last release")
    return Release(namespace, Path(os.environ["RELEASED_CHART"]), 2, "image.tag=released")


def an_upgrade_costs_no_full_sync(release: Release) -> None:
    with release.under_writes_at_no_cost():
        release.upgrade("image.tag=")
    require(release.images() == {f"psync-proxy:{VERSION}"}, release.images())


def a_rollback_costs_no_full_sync(release: Release) -> None:
    with release.under_writes_at_no_cost():
        release.namespace.helm("rollback", PROXY, "--wait")
        release.namespace.await_rollout(PROXY)
    require(release.images() == {"psync-proxy:released"}, release.images())


def bad_values_change_nothing(release: Release) -> None:
    before = release.namespace.get(f"configmaps/{PROXY}")["data"], release.processes()
    for value, complaint in {
        "config.storage.backlog_sise=2GiB": "backlog_sise",
        "config.guard.mode=hodl": "/config/guard/mode",
        # The schema lets this one through.
        "config.snapshot.max_tail=5GiB": "is more than the backlog holds",
        "persistence.size=8Gi": "--cascade=orphan",
    }.items():
        said = refusal(lambda: release.upgrade(value), value)
        require(complaint in said.split("\n", 1)[1], said)
    require((release.namespace.get(f"configmaps/{PROXY}")["data"], release.processes()) == before, "something changed")


def a_restart_only_key_rolls_the_pods(release: Release) -> None:
    with release.under_writes_at_no_cost():
        release.upgrade("config.upstream.announce_port=7000")
        until("the master lists the new port", lambda: release.master("INFO").count(",port=7000,") == 2)


def the_size_changes_as_the_refusal_says(release: Release) -> None:
    before = release.processes()
    release.namespace.kubectl("delete", "statefulset", PROXY, "--cascade=orphan")
    release.upgrade("persistence.size=8Gi")
    require(release.processes() == before, "the proxies restarted")


class Monitored(Release):
    def __init__(self, namespace: Namespace) -> None:
        self.prometheus = Prometheus(namespace, {"app.kubernetes.io/name": PROXY})
        super().__init__(namespace, CHART, 1)


def prometheus_scrapes_the_chart(namespace: Namespace) -> Monitored:
    # Forwarding costs CPU time, so only this small scenario keeps it tested where there is no need for it.
    namespace.forwards = True
    release = Monitored(namespace)
    until("Prometheus sees the link", lambda: release.prometheus.query("psync_proxy_upstream_link_up == 1"))
    return release


def every_query_of_the_dashboard_returns_data(release: Monitored) -> None:
    # Rates see only what happens after the first scrape. Another id costs the replica a full sync.
    with release.writer.running():
        release.replicas[0]("REPLICAOF", "NO", "ONE")
        release.replicas[0]("REPLICAOF", PROXY, 6380)
    for query in dashboard_queries(job="proxies", instance=".+"):
        # This release has no archive. .ci/checks/monitoring.py runs these against one that has.
        if "psync_proxy_archive_" in query:
            continue
        until(f"there is data for {query}", lambda: release.prometheus.query(query), seconds=60)
    release.prometheus.require_quiet()


def a_lost_link_and_a_broken_file_raise_their_alerts(release: Monitored) -> None:
    release.master("CONFIG", "SET", "requirepass", "another")
    release.master("CLIENT", "KILL", "TYPE", "replica")
    release.configure("backlog_size", "backlog_sise")
    wanted = {"PsyncProxyLinkDown", "PsyncProxyReloadFailed", "PsyncProxyWouldNotStart"}
    until(f"{wanted} fire", lambda: release.prometheus.alerts("firing") == wanted, seconds=300)
    # Not the status: by now the master has failed its probe, and left its Service.
    require("WRONGPASS" in release.proxies[0].log(PROXY), "the log does not say why")


FAULTS = [
    a_killed_proxy_costs_no_full_sync,
    more_replicas_and_new_replicas_cost_the_master_nothing,
    a_master_whose_pod_is_deleted_is_held_off,
    restore_refills_it_and_nobody_needs_a_full_sync,
    the_password_is_rotated_with_no_lost_link,
]
UPGRADES = [
    an_upgrade_costs_no_full_sync,
    a_rollback_costs_no_full_sync,
    an_upgrade_costs_no_full_sync,
    bad_values_change_nothing,
    a_changed_setting_arrives_with_no_restart,
    a_restart_only_key_rolls_the_pods,
    the_size_changes_as_the_refusal_says,
]
MONITORING = [every_query_of_the_dashboard_returns_data, a_lost_link_and_a_broken_file_raise_their_alerts]
SCENARIOS = [
    Scenario("monitoring", steps(prometheus_scrapes_the_chart, MONITORING)),
    Scenario("chart", steps(the_chart_installs, FAULTS)),
    Scenario("upgrade", steps(the_released_chart_installs, UPGRADES)),
]
