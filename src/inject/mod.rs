//! `inject`: adds the node-mode sidecar to Kubernetes manifests, or takes it out. It does no I/O and needs no cluster.
//!
//! Invariant: every run first undoes an earlier one, so the result depends only on the flags and on what was there
//! before any injection. Pods with and without the sidecar work together, so one rollout adds or removes it.

mod advertise;
mod directives;
mod edit;
mod error;
mod login;
mod network;
mod options;
mod server;
mod sidecar;
mod statefulset;
mod storage;
mod workload;
pub mod yaml;

pub use self::error::InjectError;
use self::error::Unsuitable;
use self::network::InjectedPods;
pub use self::options::InjectOptions;
use self::workload::Workload;
use self::yaml::Yaml;

/// What `copy-binary --with-roots` calls the certificates.
pub const ROOTS_FILE: &str = "roots.pem";

/// Changes the documents, and returns what to tell the user. After an error they must not be used.
pub fn run(documents: &mut Vec<Yaml>, options: &InjectOptions) -> Result<Vec<String>, InjectError> {
    let mut objects = objects_in(documents)?;
    let is_chosen = |object: &Yaml| options.only.is_empty() || options.only.iter().any(|name| name == name_of(object));
    let before = Vec::from_iter(objects.iter().map(|object| (**object).clone()));
    let mut report = Vec::new();
    let mut undone = Vec::new();
    for (at, object) in objects.iter_mut().enumerate() {
        let is_affected = match object["kind"].text() {
            "StatefulSet" => is_chosen(object),
            // A Service or a NetworkPolicy serves every sidecar that it selects, and with `--only` some of those may
            // stay.
            _ => options.only.is_empty() || !options.remove,
        };
        if is_affected && edit::undo(object).map_err(unsuitable(&before[at]))? {
            undone.push(at);
        }
    }
    if options.remove {
        report.extend(undone.iter().map(|&at| format!("{}: took out what inject had added", title(&before[at]))));
        report.push(match undone.is_empty() {
            true => "Nothing in the input was injected.".to_owned(),
            false => "Once the pods have rolled, delete the directory psync-proxy on their claims.".to_owned(),
        });
        return Ok(report);
    }

    let plain = Vec::from_iter(objects.iter().map(|object| (**object).clone()));
    let mut injected = Vec::new();
    let mut if_none = InjectError::NoRedis;
    for ((object, original), before) in objects.iter_mut().zip(&plain).zip(&before) {
        let kind = original["kind"].text();
        if kind != "StatefulSet" || !is_chosen(original) {
            if kind == "Deployment" && Workload::find(original, &plain, options).is_ok_and(|found| found.is_some()) {
                report.push(format!("{}: left alone, since only StatefulSets get a sidecar", title(original)));
                if_none = InjectError::OnlyDeployment(name_of(original).to_owned());
            }
            continue;
        }
        let Some(workload) = Workload::find(original, &plain, options).map_err(unsuitable(original))? else { continue };
        let mut notes = Vec::new();
        let ports = statefulset::add_sidecar(object, workload, options, &mut notes).map_err(unsuitable(original))?;
        notes.extend(dropped_settings(before, object));
        report.push(format!("{}:", title(original)));
        report.extend(notes.iter().map(|note| format!("  {note}")));
        injected.push(InjectedPods::new(workload, ports, options.advertise));
    }
    let is_injected = |name: &&String| injected.iter().any(|pods| name_of(pods.workload.object) == *name);
    if let Some(name) = options.only.iter().find(|name| !is_injected(name)) {
        return Err(InjectError::NoSuchStatefulSet(name.clone()));
    }
    if injected.is_empty() {
        return Err(if_none);
    }
    for ((object, original), before) in objects.iter_mut().zip(&plain).zip(before) {
        match network::open(object, &injected).map_err(unsuitable(original))? {
            Some(change) => report.push(format!("{}: {change}", title(original))),
            // Keep the object as it came, since it may serve a StatefulSet that is not part of this run.
            None if original["kind"].text() != "StatefulSet" => **object = before,
            None => {}
        }
    }
    report
        .push("Once the pods have rolled, check one: kubectl exec POD -c psync-proxy -- psync-proxy doctor".to_owned());
    Ok(report)
}

/// Looks into `List`s. A document that is an array becomes one document for each item.
fn objects_in(documents: &mut Vec<Yaml>) -> Result<Vec<&mut Yaml>, InjectError> {
    let spread = |document| if let Yaml::List(items) = document { items } else { vec![document] };
    *documents = std::mem::take(documents).into_iter().flat_map(spread).collect();
    let mut objects = Vec::new();
    for (number, document) in (1..).zip(documents) {
        let mut pending = vec![document];
        while let Some(object) = pending.pop() {
            if object["kind"].text().is_empty() || object["apiVersion"].text().is_empty() {
                return Err(InjectError::NotAnObject(number));
            }
            if !object["kind"].text().ends_with("List") || object.get("items").is_none() {
                objects.push(object);
            } else if let Some(Yaml::List(items)) = object.get_mut("items") {
                pending.extend(items.iter_mut().rev());
            }
        }
    }
    if objects.is_empty() { Err(InjectError::NoObjects) } else { Ok(objects) }
}

/// Warns of settings that an earlier injection had and this one lacks. Flags are not remembered from one run to the
/// next, and an archive must not end unnoticed.
fn dropped_settings(before: &Yaml, after: &Yaml) -> Option<String> {
    let [old, new] =
        [before, after].map(|it| &it["spec"]["template"]["spec"]["initContainers"].named(sidecar::NAME)["env"]);
    let names = old.items().iter().map(|variable| variable["name"].text());
    let dropped = Vec::from_iter(names.filter(|name| new.named(name).is_null())).join(", ");
    (!dropped.is_empty())
        .then(|| format!("warning: the sidecar no longer has {dropped}; give the same flags as before"))
}

fn name_of(object: &Yaml) -> &str {
    object["metadata"]["name"].text()
}

fn title(object: &Yaml) -> String {
    format!("{} {}", object["kind"].text(), name_of(object))
}

fn unsuitable(object: &Yaml) -> impl Fn(Unsuitable) -> InjectError {
    move |why| InjectError::Object { object: title(object), why }
}
