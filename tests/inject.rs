//! `inject`: what it finds in manifests, what it makes of them, and what it refuses. `.ci/scenarios/injection.py` runs the
//! result on a cluster.

use std::process::Command;

use yaml_rust2::{Yaml, YamlLoader};

use crate::harness::*;

const CHART: &str = include_str!("fixtures/inject/chart.yaml");
const EXAMPLE: &str = include_str!("../deploy/kubernetes/node-mode/sidecar/sidecar.yaml");
const FROM_SECRET: &str = "valueFrom: {secretKeyRef: {name: s, key: k}}";

fn run(input: &str, flags: &str) -> Outcome {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, input).unwrap();
    Outcome::of(Command::new(PROXY_BINARY).arg("inject").arg(file.path()).args(flags.split_whitespace()).env_clear())
}

/// Also checks that a second run changes nothing, and that `--remove` gives the input back.
#[track_caller]
fn inject(input: &str, flags: &str) -> Vec<Yaml> {
    let outcome = run(input, flags);
    assert_eq!(outcome.code, Some(0), "{outcome:?}");
    assert_eq!(run(&outcome.stdout, flags).stdout, outcome.stdout);
    assert_eq!(parse(&run(&outcome.stdout, "--remove").stdout), parse(input));
    parse(&outcome.stdout)
}

#[track_caller]
fn assert_refused(input: &str, flags: &str, words: &str) {
    let outcome = run(input, flags);
    assert!(outcome.code != Some(0) && outcome.stdout.is_empty() && outcome.stderr.contains(words), "{outcome:?}");
}

fn parse(text: &str) -> Vec<Yaml> {
    YamlLoader::load_from_str(text).unwrap()
}

fn yaml(text: &str) -> Yaml {
    parse(text).remove(0)
}

/// A StatefulSet with these further fields in its one container and in its pod.
fn statefulset(container: &str, pod: &str) -> String {
    format!(
        "---\n{{apiVersion: apps/v1, kind: StatefulSet, metadata: {{name: db}}, spec: {{template: {{spec: \
         {{containers: [{{name: main, image: 'redis:8', {container}}}], {pod}}}}}}}}}\n"
    )
}

/// One whose redis.conf is in a ConfigMap, and which mounts a Secret at /tls if the file names that.
fn configured(lines: &str, pod: &str) -> String {
    let tls = if lines.contains("/tls/") { "{name: tls, mountPath: /tls}" } else { "" };
    let container = format!("args: [redis-server, /c/redis.conf], volumeMounts: [{{name: c, mountPath: /c}}, {tls}]");
    let volumes = "volumes: [{name: c, configMap: {name: c}}, {name: tls, secret: {secretName: t}}, \
                   {name: users, secret: {secretName: u}}]";
    statefulset(&container, &format!("{volumes}, {pod}"))
        + &format!("---\n{{apiVersion: v1, kind: ConfigMap, metadata: {{name: c}}, data: {{redis.conf: {lines:?}}}}}\n")
}

fn pod(objects: &[Yaml]) -> &Yaml {
    let found = objects.iter().find(|object| object["kind"].as_str() == Some("StatefulSet"));
    &found.unwrap()["spec"]["template"]["spec"]
}

fn named<'a>(list: &'a Yaml, name: &str) -> &'a Yaml {
    list.as_vec().unwrap().iter().find(|item| item["name"].as_str() == Some(name)).unwrap_or(&Yaml::BadValue)
}

fn sidecar(objects: &[Yaml]) -> &Yaml {
    named(&pod(objects)["initContainers"], "psync-proxy")
}

fn variable<'a>(objects: &'a [Yaml], name: &str) -> &'a Yaml {
    named(&sidecar(objects)["env"], &format!("PSYNC_PROXY_{name}"))
}

fn setting<'a>(objects: &'a [Yaml], name: &str) -> Option<&'a str> {
    variable(objects, name)["value"].as_str()
}

#[test]
fn a_chart_gets_the_examples_sidecar_on_its_claim_and_keeps_the_rest() {
    let (before, after) = (parse(CHART), inject(CHART, "--peers 10.244.0.0/16,fd00::/48"));
    let example = parse(EXAMPLE);
    for field in ["restartPolicy", "startupProbe", "readinessProbe", "livenessProbe", "resources"] {
        assert_eq!(sidecar(&after)[field], sidecar(&example)[field], "{field}");
    }
    let mounts =
        "[{name: data, mountPath: /var/lib/psync-proxy}, {name: password, mountPath: /secrets/, readOnly: true}]";
    assert_eq!(sidecar(&after)["volumeMounts"], yaml(mounts));
    assert_eq!(sidecar(&after)["securityContext"]["runAsUser"].as_i64(), Some(1001));
    assert_eq!(setting(&after, "UPSTREAM_PASSWORD_FILE"), Some("/secrets/redis-password"));
    assert_eq!(setting(&after, "STORAGE_BACKLOG_SIZE"), Some("256MiB"));
    assert_eq!(setting(&after, "GUARD_MODE"), Some("hold"));
    let rules = named(&pod(&after)["initContainers"], "psync-proxy-rules")["args"][0].as_str().unwrap();
    assert!(rules.contains("ip saddr 10.244.0.0/16 tcp") && rules.contains("ip6 saddr fd00::/48 tcp"), "{rules}");
    assert_eq!(pod(&after)["containers"][0], pod(&before)["containers"][0]);
    assert_eq!(pod(&after)["containers"][1]["securityContext"], yaml("runAsGroup: 65532"));

    let ports = "[{port: 6379, targetPort: redis, name: redis}, {name: psync-proxy, port: 6380}, \
                 {name: psync-admin, port: 9380}]";
    assert_eq!(after[2]["spec"]["ports"], yaml(ports));
    let rule = "{from: [{podSelector: {matchLabels: {app: redis}}}], \
                ports: [{port: 6380, protocol: TCP}, {port: 9380, protocol: TCP}]}";
    assert_eq!(after[4]["spec"]["ingress"][1], yaml(rule));
    assert!(after[4]["spec"]["egress"].is_badvalue());
    assert_eq!([0, 1, 3].map(|at| &after[at]), [0, 1, 3].map(|at| &before[at]));
    assert!(run(CHART, "").stdout.contains("defaultMode: 0755\n"));
}

#[test]
fn the_proxy_accepts_the_settings_that_it_is_given() {
    let objects = inject(&statefulset("args: [--requirepass, s3cret, --port, '7000']", ""), "--set log.level=debug");
    let variables = sidecar(&objects)["env"].as_vec().unwrap().iter();
    let variables = variables.map(|it| (it["name"].as_str().unwrap(), it["value"].as_str().unwrap()));
    let outcome = Outcome::of(Command::new(PROXY_BINARY).arg("check").env_clear().envs(variables));
    assert_eq!(outcome.code, Some(0), "{outcome:?}");
    assert!(["127.0.0.1:7000", "enabled = true", "debug"].iter().all(|it| outcome.stdout.contains(it)), "{outcome:?}");
}

#[test]
fn a_new_run_replaces_an_older_injection_and_names_what_it_drops() {
    let older = run(CHART, "--advertise --image psync-proxy:0.2.0 --archive s3://bucket/redis").stdout;
    let newer = run(&older, "--image r.example:5000/psync-proxy:1");
    assert_eq!(newer.stdout, run(CHART, "--image r.example:5000/psync-proxy:1").stdout);
    assert!(newer.stdout.contains("r.example:5000/psync-proxy-rules:1"));
    assert!(newer.stderr.contains("no longer has PSYNC_PROXY_ARCHIVE_URL"), "{newer:?}");
}

#[test]
fn removal_keeps_what_others_have_added_since() {
    let injected = run(CHART, "").stdout.replace("  initContainers:\n", "  initContainers:\n      - name: theirs\n");
    assert_eq!(pod(&parse(&run(&injected, "--remove").stdout))["initContainers"], yaml("[name: theirs]"));
}

#[test]
fn lists_and_json_are_read() {
    let item = r#"{"apiVersion": "apps/v1", "kind": "StatefulSet", "metadata": {"name": "db"}, "spec": {"template":
        {"spec": {"containers": [{"name": "db", "image": "valkey/valkey", "args": ["--port", "7000"]}]}}}}"#;
    let list = parse(&run(&format!(r#"{{"apiVersion": "v1", "kind": "List", "items": [{item}]}}"#), "").stdout);
    let items = list[0]["items"].as_vec().unwrap();
    assert_eq!(setting(items, "UPSTREAM_ADDRESS"), Some("127.0.0.1:7000"));
    assert_eq!(&parse(&run(&format!("[{item}]"), "").stdout), items);
}

#[test]
fn the_password_comes_from_where_redis_gets_it() {
    let from_secret = yaml(FROM_SECRET)["valueFrom"].clone();
    for container in [
        format!("args: [--requirepass, $(PW)], env: [{{name: PW, {FROM_SECRET}}}]"),
        format!("command: [sh, -c, 'exec redis-server --requirepass \"$PW\"'], env: [{{name: PW, {FROM_SECRET}}}]"),
        format!("env: [{{name: VALKEY_PASSWORD, {FROM_SECRET}}}]"),
        format!("args: [--requirepass, placeholder], env: [{{name: AUTH, {FROM_SECRET}}}]"),
    ] {
        let objects = inject(&statefulset(&container, ""), "");
        assert_eq!(variable(&objects, "UPSTREAM_PASSWORD")["valueFrom"], from_secret, "{container}");
    }
    let inherited = inject(&statefulset("args: [--requirepass, $(PW)], envFrom: [{secretRef: {name: s}}]", ""), "");
    assert_eq!(setting(&inherited, "UPSTREAM_PASSWORD"), Some("$(PW)"));
    assert_eq!(sidecar(&inherited)["envFrom"], yaml("[{secretRef: {name: s}}]"));
    assert_eq!(setting(&inject(&configured("requirepass \"a b\"", ""), ""), "UPSTREAM_PASSWORD"), Some("a b"));
    assert!(variable(&inject(&configured("# requirepass a", ""), ""), "UPSTREAM_PASSWORD").is_badvalue());
    assert!(!run(&configured("requirepass s3cret", ""), "").stderr.contains("s3cret"));
}

#[test]
fn an_acl_needs_a_user_with_the_sidecars_rights() {
    let init = "initContainers: [{name: acl, volumeMounts: [{name: users, mountPath: /u}]}]";
    let acl = configured("aclfile /a\necho \"user repl on #$HASH +psync +replconf +ping\" >> /a", init);
    assert_refused(&acl, "", "--password-secret");
    assert_refused(&acl, "--username repl --password-secret u:repl", "+info");
    assert_eq!(
        setting(&inject(&acl, "--username admin --password-secret u:admin"), "UPSTREAM_USERNAME"),
        Some("admin")
    );
    let secret = "---\n{apiVersion: v1, kind: Secret, metadata: {name: u}, data: {repl: cg==, default-password: ZA==}}";
    let objects = inject(&(acl + secret), "");
    assert_eq!(
        variable(&objects, "UPSTREAM_PASSWORD")["valueFrom"],
        yaml("secretKeyRef: {name: u, key: default-password}")
    );
}

#[test]
fn with_tls_the_sidecar_has_the_nodes_certificate_and_a_free_port() {
    let lines = "port 0\ntls-port 6380\ntls-cert-file /tls/crt\ntls-key-file /tls/key\ntls-ca-cert-file /tls/ca";
    let objects = inject(&configured(lines, ""), "");
    assert_eq!(setting(&objects, "UPSTREAM_ADDRESS"), Some("127.0.0.1:6380"));
    assert_eq!(setting(&objects, "DOWNSTREAM_LISTEN"), Some("[::]:6381"));
    assert_eq!(setting(&objects, "DOWNSTREAM_TLS_KEY_FILE"), Some("/tls/key"));
    assert_eq!(setting(&objects, "DOWNSTREAM_TLS_CLIENT_CA_FILE"), Some("/tls/ca"));
    assert_eq!(sidecar(&objects)["volumeMounts"][1], yaml("{name: tls, mountPath: /tls, readOnly: true}"));
    let relaxed = inject(&configured(lines, ""), "--directive tls-auth-clients=no");
    assert_eq!(setting(&relaxed, "DOWNSTREAM_TLS_CLIENT_CA_FILE"), None);
    // Replicas use the plain port unless they are told otherwise.
    assert_eq!(
        setting(&inject(&configured(&lines.replace("port 0", "port 7000"), ""), ""), "UPSTREAM_TLS_CA_FILE"),
        None
    );

    let without_config_map = configured(lines, "").replace("kind: ConfigMap", "kind: Other");
    assert_refused(&without_config_map, "--no-password", "tls-port");
    assert_refused(&configured(lines, ""), "--directive tls-key-file=/elsewhere", "/elsewhere");
}

#[test]
fn with_no_claim_the_space_counts_against_the_pods_limit_if_it_has_one() {
    let limited = inject(CHART, "--no-claim");
    // 1.25 backlogs and three snapshots, of the memory limit each.
    assert_eq!(sidecar(&limited)["resources"]["limits"]["ephemeral-storage"].as_str(), Some("1856Mi"));
    assert_eq!(named(&pod(&limited)["volumes"], "psync-proxy-data")["emptyDir"], yaml("{}"));
    let unlimited = inject(&statefulset("", ""), "");
    assert!(sidecar(&unlimited)["resources"]["limits"]["ephemeral-storage"].is_badvalue());
    assert_eq!(sidecar(&unlimited)["resources"]["requests"]["ephemeral-storage"].as_str(), Some("1280Mi"));
    assert_eq!(setting(&unlimited, "GUARD_MODE"), Some("follow"));
    assert_refused(&statefulset("resources: {limits: {ephemeral-storage: 2Gi}}", ""), "", "--snapshot-size");
}

#[test]
fn advertise_moves_redis_and_keeps_every_address() {
    let scripted = inject(CHART, "--advertise");
    assert_eq!(named(&pod(&scripted)["containers"][0]["env"], "REDIS_PORT")["value"].as_str(), Some("6380"));
    assert_eq!(setting(&scripted, "DOWNSTREAM_LISTEN"), Some("[::]:6379"));
    assert_eq!(pod(&scripted)["initContainers"].as_vec().unwrap().len(), 1);
    let cluster = inject(&statefulset("args: [--cluster-enabled, 'yes']", ""), "--advertise");
    let arguments = "[--cluster-enabled, 'yes', --port, '6380', --replica-announce-port, '6379', \
                     --cluster-announce-port, '6379', --cluster-port, '16379']";
    assert_eq!(pod(&cluster)["containers"][0]["args"], yaml(arguments));
    assert_refused(&statefulset("command: [sh, -c, 'redis-server --port 6379']", ""), "--advertise", "variable");
}

#[test]
fn an_archive_brings_prepare_in_redis_own_image() {
    let objects = inject(CHART, "--archive s3://b/p --archive-secret keys --directive appendonly=yes");
    let containers = pod(&objects)["initContainers"].as_vec().unwrap();
    let names = Vec::from_iter(containers.iter().map(|it| it["name"].as_str().unwrap()));
    assert_eq!(names, ["psync-proxy-copy", "psync-proxy-prepare", "psync-proxy-rules", "psync-proxy"]);
    assert_eq!(containers[1]["image"].as_str(), Some("redis:8.8"));
    assert_eq!(containers[1]["command"], yaml("[/run/psync-proxy/psync-proxy, prepare, --dir=/data, --appendonly]"));
    for container in [&containers[1], &containers[3]] {
        assert_eq!(named(&container["env"], "PSYNC_PROXY_ARCHIVE_URL")["value"].as_str(), Some("s3://b/p"));
        assert_eq!(container["envFrom"], yaml("[{secretRef: {name: keys}}]"));
    }
}

#[test]
fn what_cannot_be_made_safe_is_refused_with_nothing_on_standard_output() {
    let plain = statefulset("", "");
    let owned = plain.replace("{name: db}", "{name: db, ownerReferences: [{kind: Redis, name: r, controller: true}]}");
    let twice = plain.replace("containers: [", "containers: [{name: other, image: redis}, ");
    let damaged = plain.replace("{name: db}", "{name: db, annotations: {psync-proxy/injected: x}}");
    for (input, flags, words) in [
        ("", "", "no objects"),
        ("just: text", "", "document 1"),
        (&format!("{CHART}\n---\na: [b"), "", "line"),
        (&plain.replace("redis:8", "postgres"), "", "--container"),
        (&twice, "", "--container"),
        (&plain.replace("StatefulSet", "Deployment"), "", "Deployment db"),
        (&owned, "", "operator"),
        (&damaged, "--remove", "psync-proxy/injected"),
        (&statefulset("", "hostNetwork: true"), "", "host's network"),
        (&statefulset("", "initContainers: [name: psync-proxy]"), "", "did not add"),
        (&statefulset("", "initContainers: 7"), "", "initContainers"),
        (&statefulset("ports: [containerPort: 1, containerPort: 2]", ""), "", "--port"),
        (&configured("rename-command PSYNC x", ""), "", "PSYNC"),
        (&configured("", "").replace("kind: ConfigMap", "kind: Other"), "", "lacks the ConfigMap c"),
        (CHART, "--snapshot-size 1GiB", "--no-claim"),
        (CHART, "--archive file:///backups", "/backups"),
        (CHART, "--only absent", "absent"),
        (CHART, "--peers 10.0.0.0/33", "10.244.0.0/16"),
        (CHART, "--set guard.mod=hold", "guard.mode"),
    ] {
        assert_refused(input, flags, words);
    }
    assert_eq!(sidecar(&inject(&twice, "--container other"))["restartPolicy"].as_str(), Some("Always"));
}
