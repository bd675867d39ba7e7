//! Puts the sidecar into one StatefulSet, and says what was found and done.

use super::advertise;
use super::directives::Directives;
use super::edit::Editor;
use super::error::Unsuitable;
use super::options::InjectOptions;
use super::server::FoundServer;
use super::sidecar::{GROUP, NAME, PodPorts, SidecarParts};
use super::storage::SidecarStorage;
use super::workload::{POD, Workload, is_sentinel};
use super::yaml::Yaml;

const SIDECAR_PORT: u16 = 6380;
const ADMIN_PORT: u16 = 9380;

/// `object` is a copy of the workload's StatefulSet, and gets the changes.
pub fn add_sidecar(
    object: &mut Yaml,
    workload: Workload,
    options: &InjectOptions,
    notes: &mut Vec<String>,
) -> Result<PodPorts, Unsuitable> {
    check(workload)?;
    let directives = &Directives::gather(workload, options);
    let server = &FoundServer::find(workload, directives, options)?;
    let storage = &SidecarStorage::plan(workload, directives, options)?;
    let spare = workload.free_port(SIDECAR_PORT, &server.ports);
    let (redis, sidecar) = if options.advertise { (spare, server.port) } else { (server.port, spare) };
    let ports = PodPorts { redis, sidecar, admin: workload.free_port(ADMIN_PORT, &server.ports) };
    let parts = SidecarParts { workload, directives, server, storage, ports, options };

    notes.push(format!(
        "found Redis in the container {}, as user {}, on port {}{}",
        workload.redis["name"].text(),
        server.user,
        server.port,
        if server.tls.is_some() { " with TLS" } else { "" },
    ));
    notes.push(format!("the sidecar logs in with {}", server.password.describe()));
    let mut editor = Editor::new(object);
    if options.advertise {
        advertise::move_redis(&mut editor, workload, directives, server, redis)?;
        notes.push(format!(
            "added the sidecar on port {sidecar}, and moved Redis to {redis}; all clients pass through it"
        ));
    } else {
        notes.push(format!("added the sidecar on port {sidecar}, and rules that need NET_ADMIN to load"));
        keep_sentinels_direct(&mut editor, workload, notes)?;
    }
    for container in parts.init_containers()? {
        editor.add(&format!("{POD}/initContainers"), container)?;
    }
    for volume in parts.volumes() {
        editor.add(&format!("{POD}/volumes"), volume)?;
    }
    editor.finish()?;

    notes.extend(storage.notes.iter().cloned());
    if let Some(url) = &options.archive {
        let at_start = match parts.prepares() {
            true => "`prepare` runs before Redis starts",
            false => "a Cluster's nodes get no `prepare`, so restore with `restore --keys`",
        };
        notes.push(format!("it archives to {url}; {at_start}"));
    }
    if !storage.is_persistent && !parts.prepares() {
        notes.push("Redis has no claim, so its replicas follow a master that comes back empty, as they do now".into());
    }
    notes.extend(warnings(workload, options).map(|warning| format!("warning: {warning}")));
    Ok(ports)
}

fn check(workload: Workload) -> Result<(), Unsuitable> {
    let mut owners = workload.object["metadata"]["ownerReferences"].items().iter();
    if let Some(owner) = owners.find(|owner| owner["controller"].is_true()) {
        return Err(Unsuitable::Owned(format!("the {} {}", owner["kind"].text(), owner["name"].text())));
    }
    if workload.pod["hostNetwork"].is_true() {
        return Err(Unsuitable::HostNetwork);
    }
    let containers = workload.all_containers().map(|it| ("container", it["name"].text()));
    let volumes = workload.pod["volumes"].items().iter().map(|it| ("volume", it["name"].text()));
    match containers.chain(volumes).find(|(_, name)| name.starts_with(NAME)) {
        Some((kind, name)) => Err(Unsuitable::NameTaken(format!("a {kind} {name}"))),
        None => Ok(()),
    }
}

/// A Sentinel that passed through a frozen sidecar would promote a replica that the same sidecar had stalled.
fn keep_sentinels_direct(editor: &mut Editor, workload: Workload, notes: &mut Vec<String>) -> Result<(), Unsuitable> {
    let others = workload.pod["containers"].items().iter().filter(|it| it["name"] != workload.redis["name"]);
    for sentinel in others.filter(|it| is_sentinel(it)) {
        let name = sentinel["name"].text();
        // With another group, Sentinel still reaches its files as their owner, or by the pod's fsGroup.
        let has_group = !workload.security(sentinel, "runAsGroup").is_null();
        if has_group && workload.pod["securityContext"]["fsGroup"].is_null() {
            notes.push(format!("warning: the container {name} passes through the sidecars; give the pod an fsGroup"));
            continue;
        }
        editor.set(&format!("{POD}/containers/{name}/securityContext/runAsGroup"), Yaml::number(GROUP))?;
        notes.push(format!(
            "gave the container {name} the group {GROUP}, so that Sentinel goes on dialling Redis itself"
        ));
    }
    Ok(())
}

fn warnings(workload: Workload, options: &InjectOptions) -> impl Iterator<Item = &'static str> {
    let spec = &workload.object["spec"];
    let metadata = &spec["template"]["metadata"];
    let mut marks = metadata["annotations"].entries().chain(metadata["labels"].entries());
    let has_mesh = marks.any(|(key, value)| {
        ["sidecar.istio.io/inject", "linkerd.io/inject"].contains(&key) && ["true", "enabled"].contains(&value.text())
    });
    let is_held_back = spec["updateStrategy"]["type"].text() == "OnDelete"
        || !["", "0"].contains(&spec["updateStrategy"]["rollingUpdate"]["partition"].text());
    let shares_group = workload.security(workload.redis, "runAsGroup").integer() == Some(GROUP);
    let warnings = [
        (has_mesh && !options.advertise, "a service mesh hides replicas from the rules; give --advertise"),
        (
            shares_group && !options.advertise,
            "Redis has the sidecar's group, 65532, and so bypasses it; give it another",
        ),
        (is_held_back, "its updateStrategy leaves some pods as they are until you replace them"),
    ];
    warnings.into_iter().filter(|&(applies, _)| applies).map(|(_, warning)| warning)
}
