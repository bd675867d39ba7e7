//! Lets the pods of a deployment reach one another's sidecars, as `doctor` and `status --all` do.
//!
//! Replication does not depend on this: between pods it keeps to Redis's own port. So these changes may come and go at
//! any moment of a rollout.

use super::edit::Editor;
use super::error::Unsuitable;
use super::sidecar::{NAME, PodPorts};
use super::workload::Workload;
use super::yaml::Yaml;

/// Labels that each pod of a StatefulSet has a value of its own for.
const POD_LABELS: [&str; 2] = ["statefulset.kubernetes.io/pod-name", "apps.kubernetes.io/pod-index"];

pub struct InjectedPods<'a> {
    pub workload: Workload<'a>,
    /// The ports that are new.
    pub ports: Vec<(&'static str, u16)>,
}

impl<'a> InjectedPods<'a> {
    pub fn new(workload: Workload<'a>, ports: PodPorts, is_advertised: bool) -> Self {
        let own = (!is_advertised).then_some((NAME, ports.sidecar));
        Self { workload, ports: own.into_iter().chain([("psync-admin", ports.admin)]).collect() }
    }

    fn has_labels(&self, wanted: &Yaml) -> bool {
        let name = self.workload.object["metadata"]["name"].text();
        wanted.entries().all(|(key, value)| match key {
            _ if key == POD_LABELS[0] => value.text().rsplit_once('-').is_some_and(|(set, _)| set == name),
            _ => key == POD_LABELS[1] || self.label(key) == Some(value.text()),
        })
    }

    fn label(&self, key: &str) -> Option<&str> {
        self.workload.object["spec"]["template"]["metadata"]["labels"].get(key).map(Yaml::text)
    }

    fn is_selected(&self, selector: &Yaml) -> bool {
        let holds = |term: &Yaml| {
            let label = self.label(term["key"].text());
            let is_listed = term["values"].items().iter().any(|value| Some(value.text()) == label);
            match term["operator"].text() {
                "In" => is_listed,
                "NotIn" => !is_listed,
                "Exists" => label.is_some(),
                _ => label.is_none(),
            }
        };
        self.has_labels(&selector["matchLabels"]) && selector["matchExpressions"].items().iter().all(holds)
    }
}

/// Changes a Service or a NetworkPolicy, and says how. `None` if it has no need of that.
pub fn open(object: &mut Yaml, injected: &[InjectedPods]) -> Result<Option<String>, Unsuitable> {
    let nearby = injected.iter().filter(|pods| pods.workload.shares_namespace(object));
    match object["kind"].text() {
        "Service" => match nearby.into_iter().find(|pods| stands_for_one_pod(&object["spec"], pods)) {
            Some(pods) => open_service(object, pods),
            None => Ok(None),
        },
        "NetworkPolicy" => {
            let governed = Vec::from_iter(nearby.filter(|pods| pods.is_selected(&object["spec"]["podSelector"])));
            open_policy(object, &governed)
        }
        _ => Ok(None),
    }
}

/// Whether a Service is the internal address of one pod, by which other nodes may know it. A Service that is reached
/// from outside gets no new port.
fn stands_for_one_pod(spec: &Yaml, pods: &InjectedPods) -> bool {
    ["", "ClusterIP"].contains(&spec["type"].text())
        && spec["clusterIP"].text() != "None"
        && spec["externalIPs"].items().is_empty()
        && POD_LABELS.iter().any(|label| spec["selector"].get(label).is_some())
        && pods.has_labels(&spec["selector"])
}

fn open_service(object: &mut Yaml, pods: &InjectedPods) -> Result<Option<String>, Unsuitable> {
    let present = object["spec"]["ports"].items();
    let lacks = |(name, port): &&(&str, u16)| {
        !present.iter().any(|it| it["port"].integer() == Some(*port) || it["name"].text() == *name)
    };
    let missing = Vec::from_iter(pods.ports.iter().filter(lacks));
    let needs_name = matches!(present, [only] if only["name"].text().is_empty());
    if missing.is_empty() {
        return Ok(None);
    }
    let mut editor = Editor::new(object);
    // A port may go without a name only while it is the Service's only one.
    if needs_name {
        editor.set("spec/ports/0/name", "redis".into())?;
    }
    for &&(name, port) in &missing {
        editor.add("spec/ports", Yaml::map([("name", name.into()), ("port", Yaml::number(port))]))?;
    }
    editor.finish()?;
    Ok(Some(format!("added {}", port_list(missing.iter().map(|(_, port)| *port)))))
}

fn open_policy(object: &mut Yaml, governed: &[&InjectedPods]) -> Result<Option<String>, Unsuitable> {
    let spec = &object["spec"];
    let mut ports = Vec::from_iter(governed.iter().flat_map(|pods| &pods.ports).map(|&(_, port)| port));
    ports.sort_unstable();
    ports.dedup();
    // A rule for a direction that the policy does not govern could make it govern that, and block all else.
    let needs_rule = |&(rules, kind, _): &(&str, &str, &str)| {
        let is_governed = match spec["policyTypes"].items() {
            [] => kind == "Ingress" || !spec[rules].items().is_empty(),
            kinds => kinds.iter().any(|it| it.text() == kind),
        };
        is_governed && !spec[rules].items().iter().any(|rule| rule.entries().all(|(_, it)| it.items().is_empty()))
    };
    let directions = [("ingress", "Ingress", "from"), ("egress", "Egress", "to")];
    let directions = Vec::from_iter(directions.into_iter().filter(needs_rule));
    if governed.is_empty() || directions.is_empty() {
        return Ok(None);
    }
    let peer = |pods: &&InjectedPods| Yaml::map([("podSelector", pods.workload.object["spec"]["selector"].clone())]);
    let port = |port: &u16| Yaml::map([("port", Yaml::number(*port)), ("protocol", "TCP".into())]);
    let mut editor = Editor::new(object);
    for (rules, _, side) in directions {
        let peers = Yaml::List(governed.iter().map(peer).collect());
        let rule = Yaml::map([(side, peers), ("ports", Yaml::List(ports.iter().map(port).collect()))]);
        editor.add(&format!("spec/{rules}"), rule)?;
    }
    editor.finish()?;
    Ok(Some(format!("opened {} among Redis's pods", port_list(ports.into_iter()))))
}

fn port_list(ports: impl ExactSizeIterator<Item = u16>) -> String {
    let noun = if ports.len() == 1 { "port" } else { "ports" };
    format!("{noun} {}", Vec::from_iter(ports.map(|port| port.to_string())).join(" and "))
}
