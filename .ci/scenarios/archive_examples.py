"""The examples with an archive: a namespace is deleted, claims and all, and applied again."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from bucket import KEYS, SERVER_VARIABLES
from common import Object, documents, kustomize, of_kind, require
from data import Writer, contents, converge, seed
from deployment import Deployment, Scenario, steps
from kube import Namespace, Pod, pod_template, until

NAME = "psync-proxy-archive"


@dataclass
class Example:
    name: str
    pod_security: str
    workloads: list[str]
    # The master comes first.
    pods: list[str]


class Archived(Deployment):
    def __init__(self, namespace: Namespace, example: Example) -> None:
        super().__init__(namespace)
        self.example = example
        self.bucket_host = start_bucket(namespace)
        self.servers = [self.server(name) for name in example.pods]
        self.writer = Writer(lambda: self.servers[0], "a")

    def install(self) -> None:
        objects = kustomize(self.example.name)
        for item in of_kind(objects, "ConfigMap"):
            if item["metadata"]["name"].startswith(NAME):
                item["data"]["PSYNC_PROXY_ARCHIVE_ENDPOINT"] = "http://127.0.0.1:9000"
        for template in filter(None, map(pod_template, objects)):
            if NAME in str(template):
                template["spec"]["initContainers"].insert(0, forwarder(self.bucket_host))
        secret = {"apiVersion": "v1", "kind": "Secret", "metadata": {"name": NAME}, "stringData": KEYS}
        self.namespace.apply([secret, *objects])
        self.namespace.await_rollout(*self.example.workloads)

    def write(self) -> None:
        """Also waits until the archive can restore the writes."""
        master, *replicas = self.servers
        with self.writer.running():
            pass
        offset = master.number("master_repl_offset")
        master("SET", "{a}last", offset)
        converge(master, replicas)
        until("the archive has the writes", lambda: archived_offset(master.pod) > offset)

    def claims(self) -> set[str]:
        return {item["spec"]["volumeName"] for item in self.namespace.get("persistentvolumeclaims")["items"]}


def archived_offset(pod: Pod) -> float:
    lines = pod.http(9380, "/metrics").splitlines()
    return max((float(line.split()[-1]) for line in lines if line.startswith("psync_proxy_archive_offset_")), default=0)


def forwarder(host: str) -> Object:
    """Brings the bucket to the pod's loopback, where every storage client of the tests has its endpoint."""
    return {
        "name": "bucket",
        "image": "redis:8.8",
        "restartPolicy": "Always",
        "command": ["sh", "-c", f"trap exit TERM; nc -ll -p 9000 -e nc {host} 9000 & wait"],
        "securityContext": {"runAsUser": 65532, "allowPrivilegeEscalation": False, "capabilities": {"drop": ["ALL"]}},
    }


def start_bucket(beside: Namespace) -> str:
    """In a namespace of its own, which outlives the other. Returns its address."""
    namespace = Namespace(beside.api, f"{beside.name}-bucket", "restricted", beside.scratch)
    beside.cleanup.callback(namespace.kubectl, "delete", "namespace", namespace.name, "--wait=false")
    [pod] = documents(Path(__file__).with_name("minio.yaml").read_text())
    pod["spec"]["containers"][0]["env"] += [{"name": name, "value": value} for name, value in SERVER_VARIABLES.items()]
    namespace.apply([pod])
    minio = Pod(namespace, "minio")
    until("MinIO serves", minio.ready_since)
    return str(minio.read()["status"]["podIP"])


def installer(example: Example) -> Callable[[Namespace], Archived]:
    def the_example_starts_on_an_empty_bucket(namespace: Namespace) -> Archived:
        archived = Archived(namespace, example)
        archived.install()
        seed(archived.servers[0], "a")
        archived.write()
        return archived

    return the_example_starts_on_an_empty_bucket


def the_cron_job_compacts_with_no_fork(archived: Archived) -> None:
    namespace = archived.namespace
    forks = [server.number("total_forks") for server in archived.servers]
    namespace.kubectl("create", "job", "tonight", "--from=cronjob/psync-proxy-compact")
    [job] = until("the Job has a pod", lambda: namespace.pods("job-name=tonight"))
    ended = until("the command has ended", lambda: job.container("compact").get("state", {}).get("terminated"))
    require(ended["exitCode"] == 0, job.log("compact"))
    require([server.number("total_forks") for server in archived.servers] == forks, "a server has forked")
    # What comes back next is then the Job's snapshot and a tail.
    archived.write()


def the_data_outlives_the_namespace_and_its_claims(archived: Archived) -> None:
    saved, volumes = contents(archived.servers[0]), archived.claims()
    for server in archived.servers:
        server.close()
    archived.namespace.recreate()
    archived.install()
    require(volumes and not volumes & archived.claims(), "a volume has survived")
    master, *replicas = archived.servers
    require(contents(master) == saved, f"the master has {master('DBSIZE')} keys of {len(saved)}, or other values")
    converge(master, replicas)
    archived.write()


STEPS = [the_cron_job_compacts_with_no_fork, the_data_outlives_the_namespace_and_its_claims]
SIDECAR = Example(
    "sidecar-archive",
    "restricted",
    ["redis-master", "redis-replica"],
    ["redis-master-0", "redis-replica-0", "redis-replica-1"],
)
SENTINEL = Example("sentinel-archive", "privileged", ["redis", "sentinel"], ["redis-0", "redis-1", "redis-2"])
SCENARIOS = [
    Scenario(example.name, steps(installer(example), STEPS), example.pod_security, by_default=example is SIDECAR)
    for example in (SIDECAR, SENTINEL)
]
