//! `--advertise`: the sidecar takes the port that everybody knows, and Redis moves to another but announces the old one.
//!
//! Had the announced port changed instead, Sentinel would know each node under two addresses during a rollout.

use super::directives::{Directives, variable_in};
use super::edit::Editor;
use super::error::Unsuitable;
use super::server::FoundServer;
use super::workload::{POD, Workload, is_server, words};

const ANNOUNCED: [&str; 2] = ["replica-announce-port", "slave-announce-port"];

pub fn move_redis(
    editor: &mut Editor,
    workload: Workload,
    directives: &Directives,
    server: &FoundServer,
    to: u16,
) -> Result<(), Unsuitable> {
    let container = format!("{POD}/containers/{}", workload.redis["name"].text());
    let (listens, announces) = match server.tls {
        Some(_) => ("tls-port", "cluster-announce-tls-port"),
        None => ("port", "cluster-announce-port"),
    };
    if !takes_options(workload) {
        let variable = port_variable(workload, directives, listens, server)?;
        return editor.set(&format!("{container}/env/{variable}/value"), to.to_string().into());
    }
    if !directives.unseen.is_empty() {
        return Err(Unsuitable::CannotMove("the input lacks its ConfigMaps, which tell what it announces"));
    }
    let mut options = vec![(listens, to)];
    // A port that Redis announces already, such as a NodePort, leads to the old port and so to the sidecar.
    let is_set = |name: &&str| directives.value(name).is_some_and(|port| port != "0");
    let mut keep = |name, known: &[&str], port| {
        if !known.iter().any(is_set) {
            options.push((name, port));
        }
    };
    keep(ANNOUNCED[0], &ANNOUNCED, server.port);
    if directives.is_cluster() {
        keep(announces, &[announces], server.port);
        keep("cluster-port", &["cluster-port"], server.bus_port());
    }
    let mut arguments = options.into_iter().flat_map(|(name, port)| [format!("--{name}"), port.to_string()]);
    arguments.try_for_each(|argument| editor.add(&format!("{container}/args"), argument.into()))
}

/// Whether further arguments of the container reach the server. The official images' entry point passes them on.
fn takes_options(workload: Workload) -> bool {
    let has_entry_point = workload.redis["command"].is_null();
    match words(workload.redis).next() {
        Some(first) => is_server(first) || (has_entry_point && (first.starts_with("--") || first.ends_with(".conf"))),
        None => !workload.redis["image"].text().contains("bitnami"),
    }
}

/// The variable from which a start script takes Redis's port. It fails if the script also uses that variable for
/// something that must not change.
fn port_variable<'a>(
    workload: Workload<'a>,
    directives: &Directives<'a>,
    listens: &str,
    server: &FoundServer,
) -> Result<&'a str, Unsuitable> {
    if directives.is_cluster() {
        return Err(Unsuitable::CannotMove("a script starts this Cluster node, so its announced ports cannot be set"));
    }
    if !directives.unseen.is_empty() {
        return Err(Unsuitable::CannotMove("the input lacks the ConfigMaps that hold its start script"));
    }
    let is_the_port = |name: &&str| workload.redis["env"].named(name)["value"].text() == server.port.to_string();
    let variable = directives.all(listens).filter_map(|values| variable_in(values.first()?)).find(is_the_port);
    let variable = variable.ok_or(Unsuitable::CannotMove("its start script does not take the port from a variable"))?;
    let uses_it = |name: &&str| directives.all(name).flatten().any(|value| variable_in(value) == Some(variable));
    if ANNOUNCED.iter().chain(&["replicaof", "slaveof"]).any(uses_it) {
        return Err(Unsuitable::CannotMove("its start script dials or announces the port that it listens on"));
    }
    if !directives.mentions(&ANNOUNCED) {
        return Err(Unsuitable::CannotMove("its start script sets no replica-announce-port"));
    }
    Ok(variable)
}
