"""Renders every manifest, validates it, and has the proxy check the settings that it would be started with."""

import os
import re
import subprocess
import tempfile
import tomllib
from pathlib import Path

import yaml
from bucket import bucket
from common import (
    DEPLOY,
    VERSION,
    Failed,
    Files,
    Object,
    containers,
    documents,
    environment,
    kustomize,
    of_kind,
    require,
    run,
    volume_files,
)

PROXY = os.environ["PROXY_BINARY"]
CHART = DEPLOY / "helm/psync-proxy"
CAUGHT_UP = DEPLOY / "caught-up.sh"
# The first with native sidecars, and a recent one.
KUBERNETES_VERSIONS = ["1.29", "1.35"]
ARCHIVE_SECRET = "psync-proxy-archive"


def existing_secrets(scratch: Path) -> dict[str, Files]:
    """The Secrets that the examples expect to find in the cluster."""
    run(
        "openssl",
        "req",
        "-x509",
        "-newkey",
        "ec",
        "-pkeyopt",
        "ec_paramgen_curve:P-256",
        "-nodes",
        "-subj",
        "/CN=redis.example",
        "-keyout",
        scratch / "key",
        "-out",
        scratch / "cert",
    )
    cert, key = (scratch / "cert").read_text(), (scratch / "key").read_text()
    tls = {"ca.crt": cert, "tls.crt": cert, "tls.key": key}
    password = {"password": "example"}
    return {
        "redis": password | {"redis-password": "example"},
        "sentinel": password,
        "replicas": password | {"second-password": "other"},
        "redis-tls": tls,
        "proxy-tls": tls,
    }


def check_schemas(objects: list[Object], scratch: Path) -> None:
    # The validator has no schemas for the Prometheus Operator's kinds; check_chart looks at those.
    built_in = [item for item in objects if not item["apiVersion"].startswith("monitoring.coreos.com/")]
    (scratch / "objects.yaml").write_text(yaml.safe_dump_all(built_in))
    versions = [word for version in KUBERNETES_VERSIONS for word in ("-k", version)]
    report = run("kubernetes-validate", "--strict", *versions, scratch / "objects.yaml")
    require("WARN" not in report, report)


def check_selectors(objects: list[Object]) -> None:
    pods = [item["spec"]["template"] for item in of_kind(objects, "StatefulSet")]
    for item in objects:
        spec, name = item.get("spec", {}), f"{item['kind']} {item['metadata']['name']}"
        selector = spec.get("selector") or spec.get("podSelector")
        if not selector:
            continue
        labels = selector.get("matchLabels", selector)
        chosen = [pod for pod in pods if labels.items() <= pod["metadata"]["labels"].items()]
        require(len(chosen) == 1, f"{name} selects {len(chosen)} workloads")
        ports = [port for container in containers(chosen[0]["spec"]) for port in container.get("ports", [])]
        known = {port[key] for port in ports for key in ("name", "containerPort")}
        wanted = {port["targetPort"] for port in spec.get("ports", [])}
        wanted |= {endpoint["port"] for endpoint in spec.get("podMetricsEndpoints", [])}
        wanted |= {port["port"] for rule in spec.get("ingress", []) for port in rule["ports"]}
        require(wanted <= known, f"{name} names ports that its pods lack: {wanted - known}")


def check_restricted(pod: Object, container: Object) -> None:
    context = pod.get("securityContext", {}) | container["securityContext"]
    wanted = {
        "runAsNonRoot": True,
        "allowPrivilegeEscalation": False,
        "readOnlyRootFilesystem": True,
        "capabilities": {"drop": ["ALL"]},
        "seccompProfile": {"type": "RuntimeDefault"},
    }
    require(all(context.get(key) == value for key, value in wanted.items()), f"{container['name']} is not restricted")


def check_sidecar(container: Object, in_node_mode: bool) -> None:
    require(container["restartPolicy"] == "Always", "the sidecar is not a native one")
    readiness = container.get("readinessProbe", {})
    if in_node_mode:
        require(readiness.get("httpGet", {}).get("path") == "/caughtup", "a rollout would not wait for Redis")
        require(readiness["failureThreshold"] >= 1_000_000, "a failing probe would take Redis out of its Service")
    else:
        require(not readiness, "a sidecar's readiness probe takes the master out of its Service")
    for probe in ("startupProbe", "livenessProbe"):
        require(container[probe]["httpGet"]["path"] == "/healthz", f"the sidecar's {probe} may depend on Redis")


def check_replica(objects: list[Object], pod: Object, container: Object) -> None:
    words = " ".join(container["startupProbe"]["exec"]["command"]).split()
    path = next(word for word in words if word.endswith(".sh"))
    mount = next(mount for mount in container["volumeMounts"] if Path(mount["mountPath"]) == Path(path).parent)
    volume = next(volume for volume in pod["volumes"] if volume["name"] == mount["name"])
    require(
        (volume_files(objects, volume, {}) or {}).get(CAUGHT_UP.name) == CAUGHT_UP.read_text(),
        "the replicas' startup probe is not a copy of deploy/caught-up.sh",
    )


def require_test_bucket(variables: dict[str, str]) -> None:
    """No command may go to a real bucket, or ask the cloud's metadata address for keys."""
    require("AWS_ACCESS_KEY_ID" in variables, "a container that uses the archive does not get its Secret")
    require(variables["PSYNC_PROXY_ARCHIVE_ENDPOINT"].startswith("http://127.0.0.1:"), "the endpoint is not the test's")


def check_settings(variables: dict[str, str], files: Files) -> None:
    """Runs `psync-proxy check` with `files` laid out under a temporary root."""
    if "PSYNC_PROXY_ARCHIVE_URL" in variables or any("[archive]" in text for text in files.values()):
        require_test_bucket(variables)
    with tempfile.TemporaryDirectory() as root:
        for path, text in files.items():
            file = Path(root + path)
            file.parent.mkdir(parents=True, exist_ok=True)
            file.write_text(text.replace('= "/', f'= "{root}/'))
        run(PROXY, "check", env={name: re.sub("^/", f"{root}/", value) for name, value in variables.items()})


def check_proxy(objects: list[Object], pod: Object, container: Object, secrets: dict[str, Files]) -> None:
    files: Files = {}
    writable = []
    volumes = {volume["name"]: volume for volume in pod["volumes"]}
    for mount in container["volumeMounts"]:
        held = volume_files(objects, volumes[mount["name"]], secrets)
        if held is None:
            writable.append(Path(mount["mountPath"]))
        else:
            files |= {f"{mount['mountPath']}/{name}": text for name, text in held.items()}
    variables = environment(objects, container, "127.0.0.1", secrets)
    check_settings(variables, files)

    config = tomllib.loads(files[variables["PSYNC_PROXY_CONFIG"]])
    require(Path(config["storage"]["dir"]).parent in writable, "storage.dir is not on a writable volume")
    ports = {port["name"]: port["containerPort"] for port in container["ports"]}
    for table, port in (("downstream", "replication"), ("admin", "admin")):
        require(config[table]["listen"] == f"[::]:{ports[port]}", f"{table}.listen is not the container's port")


def archive_settings(objects: list[Object], container: Object, secrets: dict[str, Files]) -> dict[str, str]:
    """The container's variables for the archive, but for the endpoint, which is the test's own."""
    variables = environment(objects, container, "127.0.0.1", secrets)
    require("AWS_ACCESS_KEY_ID" in variables, f"{container['name']} does not get the archive's Secret")
    wanted = {name: value for name, value in variables.items() if name.startswith(("PSYNC_PROXY_ARCHIVE_", "AWS_"))}
    return wanted | secrets[ARCHIVE_SECRET]


def check_compact(objects: list[Object], pod: Object, secrets: dict[str, Files]) -> None:
    [copy], [compact] = pod["initContainers"], pod["containers"]
    workloads = [item["spec"]["template"]["spec"] for item in of_kind(objects, "StatefulSet")]
    [proxy] = [container for spec in workloads for container in containers(spec) if container["name"] == "psync-proxy"]
    require(copy["image"] == proxy["image"], "the CronJob runs another image than the proxy")
    variables = archive_settings(objects, compact, secrets)
    of_proxy = archive_settings(objects, proxy, secrets)
    for item in of_kind(objects, "ConfigMap"):
        table = tomllib.loads(item["data"].get("config.toml", "")).get("archive", {})
        of_proxy = {f"PSYNC_PROXY_ARCHIVE_{key.upper()}": str(value) for key, value in table.items()} | of_proxy
    require(variables == of_proxy, f"the CronJob has {variables}, and the proxy {of_proxy}")
    run(PROXY, "archive", "list", env=variables)
    # An archive with nothing to restore has to fail the Job.
    command = [word.replace("/tools/psync-proxy", PROXY) for word in compact["command"]]
    done = subprocess.run(command, env=variables | {"PATH": os.environ["PATH"]}, capture_output=True, text=True)
    require(done.returncode == 1 and "archive" in done.stderr and "Usage" not in done.stderr, done)


def check_backup(objects: list[Object], pod: Object) -> None:
    (proxies,) = of_kind(objects, "StatefulSet")
    claim = f"{proxies['spec']['volumeClaimTemplates'][0]['metadata']['name']}-{proxies['metadata']['name']}-0"
    volume = next(volume for volume in pod["volumes"] if volume["name"] == "data")
    require(volume["persistentVolumeClaim"]["claimName"] == claim, f"the backup does not read {claim}")

    export = pod["initContainers"][0]
    proxy = proxies["spec"]["template"]["spec"]["containers"][0]
    require(export["image"] == proxy["image"], "the backup runs another image than the proxy")
    (settings,) = [item["data"]["config.toml"] for item in of_kind(objects, "ConfigMap")]
    require(tomllib.loads(settings)["storage"]["dir"] in export["args"], "the backup reads another directory")
    require("--max-age" in export["args"], "an export of old data would have good backups pruned")
    run(PROXY, *export["args"], "--help")


def check_objects(title: str, objects: list[Object], scratch: Path, secrets: dict[str, Files]) -> None:
    check_schemas(objects, scratch)
    check_selectors(objects)
    proxies = 0
    for workload in of_kind(objects, "StatefulSet"):
        pod = workload["spec"]["template"]["spec"]
        claims = [{"name": claim["metadata"]["name"]} for claim in workload["spec"].get("volumeClaimTemplates", [])]
        for container in containers(pod):
            if container["name"] == "psync-proxy-rules":
                require("restricted" not in title, f"{title} loads the rules")
                continue
            check_restricted(pod, container)
            if container["name"] == "copy-binary":
                run(PROXY, *container["args"], "--help")
            elif container["name"] == "prepare":
                archive_settings(objects, container, secrets)
                run(PROXY, *container["command"][-1].split("/tools/psync-proxy")[1].split(), "--help")
                continue
            elif container in pod.get("initContainers", []):
                check_sidecar(container, in_node_mode="psync-proxy/node-mode" in workload["metadata"].get("labels", {}))
            if container["name"] == "psync-proxy":
                check_proxy(objects, pod | {"volumes": pod["volumes"] + claims}, container, secrets)
                proxies += 1
            elif workload["spec"]["selector"]["matchLabels"]["app.kubernetes.io/component"] == "replica":
                check_replica(objects, pod, container)
    for job in of_kind(objects, "CronJob"):
        pod = job["spec"]["jobTemplate"]["spec"]["template"]["spec"]
        for container in containers(pod):
            check_restricted(pod, container)
        if job["metadata"]["name"].endswith("-compact"):
            check_compact(objects, pod, secrets)
        else:
            check_backup(objects, pod)
    require(proxies == 1, f"{title} has {proxies} proxy containers")
    print(f"ok: {title}")


def render(values: Object) -> list[Object]:
    return documents(
        run("helm", "template", "cache", CHART, "--namespace=default", "--values=-", input=yaml.safe_dump(values))
    )


def check_chart(scratch: Path, secrets: dict[str, Files]) -> None:
    require(
        (CHART / "files/alerts.yml").read_text() == (DEPLOY / "prometheus/alerts.yml").read_text(),
        "copy deploy/prometheus/alerts.yml to the chart's files/",
    )
    kinds: set[str] = set()
    for file in sorted(CHART.glob("ci/*-values.yaml")):
        values = yaml.safe_load(file.read_text())
        run("helm", "lint", "--strict", CHART, "--values", file)
        objects = render(values)
        kinds |= {item["kind"] for item in objects}
        for rule in of_kind(objects, "PrometheusRule"):
            (scratch / "rules.yml").write_text(yaml.safe_dump(rule["spec"]))
            run("promtool", "check", "rules", scratch / "rules.yml")
        check_objects(f"the chart with {file.name}", objects, scratch, secrets)
    require({"PodMonitor", "PrometheusRule", "PodDisruptionBudget", "CronJob"} <= kinds, f"only {kinds} are rendered")

    good: Object = {"upstream": {"address": "redis:6379", "auth": {"existingSecret": "redis"}}}
    refusals: list[tuple[Object, str]] = [
        ({}, "set either upstream.address"),
        ({"upstream": {"address": "redis:6379"}}, "anyone could replicate"),
        (good | {"replicas": 3}, "replicas"),
        (good | {"downstream": {"tls": {"enabled": True}}}, "existingSecret"),
        (good | {"archive": {"compact": {"enabled": True, "serverImage": "redis"}}}, "set archive.url"),
        (good | {"archive": {"url": "s3://backups", "compact": {"enabled": True}}}, "serverImage"),
        (good | {"archive": {"url": "backups"}}, "url"),
    ]
    for values, complaint in refusals:
        try:
            render(values)
        except Failed as error:
            require(complaint in str(error), error)
        else:
            raise Failed(f"the chart accepts {values}")
    print("ok: the chart refuses incomplete and misspelt values")


def check_bitnami(scratch: Path, secrets: dict[str, Files]) -> None:
    """Bitnami's chart is not at hand, so this puts the values where its templates put them."""
    values = yaml.safe_load((DEPLOY / "helm/bitnami-redis-values.yaml").read_text())

    def workload(component: str, spec: Object, settings: Object) -> Object:
        labels = {
            "app.kubernetes.io/name": "redis",
            "app.kubernetes.io/instance": "redis",
            "app.kubernetes.io/component": component,
        }
        redis = settings | {
            "name": "redis",
            "image": "redis",
            "ports": [{"name": "redis", "containerPort": 6379}],
            "securityContext": values["master"]["initContainers"][0]["securityContext"],
        }
        template = {"metadata": {"labels": labels}, "spec": spec | {"containers": [redis]}}
        return {
            "apiVersion": "apps/v1",
            "kind": "StatefulSet",
            "metadata": {"name": component},
            "spec": {"serviceName": "redis", "selector": {"matchLabels": labels}, "template": template},
        }

    password = {"name": "redis-password", "secret": {"secretName": "redis"}}
    master = workload(
        "master",
        {
            "initContainers": values["master"]["initContainers"],
            "volumes": values["master"]["extraVolumes"] + [password],
        },
        {},
    )
    probe = {
        "startupProbe": values["replica"]["customStartupProbe"],
        "volumeMounts": values["replica"]["extraVolumeMounts"],
    }
    replica = workload("replica", {"volumes": values["replica"]["extraVolumes"]}, probe)
    # As the values file tells its user to.
    script = documents(
        run(
            "kubectl", "create", "configmap", "caught-up", "--from-file", CAUGHT_UP, "--dry-run=client", "--output=yaml"
        )
    )
    policy = {
        "apiVersion": "networking.k8s.io/v1",
        "kind": "NetworkPolicy",
        "metadata": {"name": "redis"},
        "spec": {
            "podSelector": {},
            "ingress": values["networkPolicy"]["extraIngress"],
            "egress": values["networkPolicy"]["extraEgress"],
        },
    }
    objects = [master, replica, policy, *script, *values["extraDeploy"]]
    check_objects("the values for Bitnami's chart", objects, scratch, secrets)


def check_compose() -> None:
    text = run(
        "docker-compose", "-f", DEPLOY / "compose.yaml", "config", env=os.environ | {"REDIS_PASSWORD": "example"}
    )
    check_settings(yaml.safe_load(text)["services"]["proxy"]["environment"], {})
    print("ok: the Compose file")


def check_systemd(scratch: Path) -> None:
    unit = (DEPLOY / "systemd/psync-proxy.service").read_text()
    # systemd wants the programs to exist, and reports most mistakes without failing.
    copy = scratch / "psync-proxy.service"
    copy.write_text(unit.replace("/usr/local/bin/psync-proxy", PROXY))
    report = run("sh", "-c", 'systemd-analyze verify "$0" 2>&1', copy)
    require("psync-proxy" not in report, report)
    variables = dict(re.findall(r"^Environment=(\w+)=(.*)$", unit, re.MULTILINE))
    check_settings(
        variables,
        {
            "/etc/psync-proxy/config.toml": (DEPLOY / "systemd/config.toml").read_text(),
            "/etc/psync-proxy/password": "example",
        },
    )
    print("ok: the systemd unit")


def check_validator(scratch: Path) -> None:
    misspelt = {"apiVersion": "v1", "kind": "Service", "metadata": {"name": "a"}, "spec": {"selektor": {}}}
    try:
        check_schemas([misspelt], scratch)
    except Failed as error:
        require("selektor" in str(error), error)
    else:
        raise Failed("the validator accepts a misspelt key")


def check_archive_component(example: str, scratch: Path, secrets: dict[str, Files]) -> None:
    """For an example that has no overlay with the archive among the others."""
    overlay = scratch / example
    overlay.mkdir()
    base = Path(os.path.relpath(DEPLOY / "kubernetes", overlay))
    url = {"name": ARCHIVE_SECRET, "literals": ["PSYNC_PROXY_ARCHIVE_URL=s3://backups/redis"]}
    kustomization = {
        "resources": [str(base / example)],
        "components": [str(base / "archive")],
        "configMapGenerator": [url],
        "images": [{"name": "psync-proxy", "newTag": VERSION}],
    }
    (overlay / "kustomization.yaml").write_text(yaml.safe_dump(kustomization))
    check_objects(f"{example} with the archive", documents(run("kubectl", "kustomize", overlay)), scratch, secrets)


def main(scratch: Path, test_bucket: dict[str, str]) -> None:
    secrets = existing_secrets(scratch) | {ARCHIVE_SECRET: test_bucket}
    check_validator(scratch)
    examples = {file.parent.name for file in DEPLOY.glob("kubernetes/*/kustomization.yaml")} - {"archive", "scripts"}
    for name in sorted(examples):
        check_objects(f"kubernetes/{name}", kustomize(name), scratch, secrets)
    for name in ("cluster", "standalone"):
        check_archive_component(name, scratch, secrets)
    check_chart(scratch, secrets)
    check_bitnami(scratch, secrets)
    check_compose()
    check_systemd(scratch)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as directory, bucket(Path(directory) / "minio") as variables:
        main(Path(directory), variables)
