"""A real Prometheus in a pod, with the alerts as they are shipped."""

import json
import urllib.parse
from pathlib import Path

import yaml
from common import DEPLOY, Object, documents, require
from kube import Namespace, Pod, until


class Prometheus:
    def __init__(self, namespace: Namespace, selector: dict[str, str]) -> None:
        """Scrapes the pods that have the labels."""
        targets = {"names": [f"metrics.{namespace.name}.svc.cluster.local"], "type": "A", "port": 9380}
        config = {
            "global": {"scrape_interval": "2s", "evaluation_interval": "2s"},
            "rule_files": ["alerts.yml"],
            "scrape_configs": [{"job_name": "proxies", "dns_sd_configs": [targets | {"refresh_interval": "2s"}]}],
        }
        files, service, *rest = documents(Path(__file__).with_suffix(".yaml").read_text())
        files["data"] = {
            "prometheus.yml": yaml.safe_dump(config),
            "alerts.yml": (DEPLOY / "prometheus/alerts.yml").read_text(),
        }
        service["spec"]["selector"] = selector
        namespace.apply([files, service, *rest])
        self.pod = Pod(namespace, "prometheus")

    def query(self, expression: str) -> list[Object]:
        answer = self.pod.http(9090, "/api/v1/query?" + urllib.parse.urlencode({"query": expression}))
        return [series for series in json.loads(answer)["data"]["result"] if series["value"][1] != "NaN"]

    def alerts(self, state: str) -> set[str]:
        return {series["metric"]["alertname"] for series in self.query(f'ALERTS{{alertstate="{state}"}}')}

    def require_quiet(self) -> None:
        """No alert has ever fired, and none is about to."""
        until("no alert is pending", lambda: not self.alerts("pending"))
        fired = self.query('max_over_time(ALERTS{alertstate="firing"}[1h])')
        require(not fired, f"alerts have fired: {fired}")
