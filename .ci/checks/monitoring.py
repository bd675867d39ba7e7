"""Has a real Prometheus scrape a running proxy, and holds the dashboard, alerts and docs to what it exports."""

import json
import os
import re
import subprocess
import tempfile
from contextlib import ExitStack
from pathlib import Path

import yaml
from common import DEPLOY, ROOT, Object, dashboard_queries, free_port, get, require, run, wait_for

ALERTS = DEPLOY / "prometheus/alerts.yml"
METRIC = r"\b(?:psync_proxy|process)_\w+"


class Stack:
    """A master with a proxy, a node with a sidecar, and Prometheus, on loopback."""

    def __init__(self, scratch: Path, cleanup: ExitStack) -> None:
        self.scratch, self.cleanup = scratch, cleanup
        self.master = self.redis("master", "--repl-diskless-sync-delay", "0")
        self.proxy, self.admin = self.start_proxy(
            "proxy", self.master, f"PSYNC_PROXY_ARCHIVE_URL=file://{scratch}/bucket"
        )
        _, self.sidecar = self.start_proxy("sidecar", self.redis("node"), "PSYNC_PROXY_NODE_ENABLED=true")

        (scratch / "prometheus.yml").write_text(
            yaml.safe_dump(
                {
                    "global": {"scrape_interval": "500ms", "evaluation_interval": "500ms"},
                    "rule_files": [str(ALERTS)],
                    "scrape_configs": [
                        {"job_name": "proxy", "static_configs": [{"targets": [self.admin, self.sidecar]}]}
                    ],
                }
            )
        )
        self.prometheus = f"127.0.0.1:{free_port()}"
        self.start(
            "prometheus",
            "prometheus",
            f"--config.file={scratch}/prometheus.yml",
            f"--storage.tsdb.path={scratch}/tsdb",
            f"--web.listen-address={self.prometheus}",
        )

    def start(self, name: str, *command: str) -> Path:
        directory = self.scratch / name
        directory.mkdir()
        with open(directory / "log", "w") as log:
            process = subprocess.Popen(command, cwd=directory, stdout=log, stderr=log)
        self.cleanup.callback(process.wait)
        self.cleanup.callback(process.kill)
        return directory / "log"

    def start_proxy(self, name: str, master: int, *variables: str) -> tuple[str, str]:
        """Returns its port for replicas, and its admin address."""
        addresses = ["--upstream", f"127.0.0.1:{master}", "--listen", "127.0.0.1:0", "--admin-listen", "127.0.0.1:0"]
        log = self.start(name, "env", *variables, os.environ["PROXY_BINARY"], *addresses)
        found = wait_for(f"the {name} listens", lambda: re.search(r"replicas=\S+:(\d+) admin=(\S+)\s", log.read_text()))
        return found[1], found[2]

    def redis(self, name: str, *options: str) -> int:
        port = free_port()
        self.start(name, "redis-server", "--bind", "127.0.0.1", "--port", str(port), "--save", "", *options)
        wait_for(f"the {name} answers", lambda: run("redis-cli", "-e", "-p", port, "ping"))
        return port

    def query(self, expression: str) -> list[Object]:
        result = json.loads(get(self.prometheus, "/api/v1/query", query=expression))["data"]["result"]
        return [series for series in result if series["value"][1] != "NaN"]


def exercise(stack: Stack) -> None:
    """A write, a full sync, a disconnect and a partial resync, all after the first scrape so that rates see them."""
    wait_for("Prometheus sees the link up", lambda: stack.query("psync_proxy_upstream_link_up == 1"))
    replica = stack.redis("replica", "--replicaof", "127.0.0.1", stack.proxy)
    run("redis-cli", "-e", "-p", stack.master, "set", "key", "value")
    wait_for("the replica has the write", lambda: run("redis-cli", "-p", replica, "get", "key") == "value\n")
    wait_for("the replica is online", lambda: stack.query('psync_proxy_replicas{state="online"} == 1'))
    run("redis-cli", "-e", "-p", replica, "client", "kill", "type", "master")
    wait_for(
        "the replica has resumed and acknowledged",
        lambda: stack.query(
            "psync_proxy_replica_ack_offset_bytes and on (instance) "
            'psync_proxy_downstream_syncs_total{kind="partial"} > 0'
        ),
    )


def check_dashboard(stack: Stack) -> None:
    queries = dashboard_queries(job="proxy", instance=stack.admin)
    for query in queries:
        wait_for(f"there is data for {query}", lambda: stack.query(query), seconds=20)
    print(f"ok: all {len(queries)} dashboard queries return data")


def check_alerts(stack: Stack) -> None:
    rules = [rule for group in yaml.safe_load(ALERTS.read_text())["groups"] for rule in group["rules"]]
    runbook, tests = (ROOT / "docs/runbook.md").read_text(), (DEPLOY / "prometheus/alerts.test.yml").read_text()
    for rule in rules:
        name = rule["alert"]
        for selector in re.findall(METRIC + r"(?:\{[^}]*\})?", rule["expr"]):
            wait_for(f"there is data for {selector}, which {name} reads", lambda: stack.query(selector), seconds=20)
        require(rule["annotations"]["runbook_url"] == f"docs/runbook.md#{name.lower()}", f"{name} links elsewhere")
        require(f"\n## {name}\n" in runbook, f"{name} has no runbook entry")
        require(f"alertname: {name}\n" in tests, f"{name} has no test")
    firing = stack.query('ALERTS{alertstate="firing"}')
    require(not firing, f"alerts fire for a healthy proxy: {firing}")
    print(f"ok: all {len(rules)} alerts read live series, and have a test and a runbook entry")


def check_reference(stack: Stack) -> None:
    exported = set()
    for admin in (stack.admin, stack.sidecar):
        scrape = get(admin, "/metrics")
        run("promtool", "check", "metrics", input=scrape)
        exported |= set(re.findall(r"^# TYPE psync_proxy_(\w+) (\w+)$", scrape, re.MULTILINE))
    page = "docs/reference/metrics.md"
    rows = re.findall(r"^\| `(\w+)[^|]*\| (counter|gauge|histogram) \|", (ROOT / page).read_text(), re.MULTILINE)
    require(exported == set(rows), f"{page} lacks {exported - set(rows)} and invents {set(rows) - exported}")
    print(f"ok: {page} lists exactly the {len(exported)} exported metrics")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as directory, ExitStack() as cleanup:
        try:
            stack = Stack(Path(directory), cleanup)
            exercise(stack)
            check_dashboard(stack)
            check_alerts(stack)
            check_reference(stack)
        except Exception:
            for log in Path(directory).glob("*/log"):
                print(f"--- {log.parent.name}", *log.read_text().splitlines()[-20:], sep="\n")
            raise
