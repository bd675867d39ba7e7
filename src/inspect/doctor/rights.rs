//! Tries each ACL right that the proxy uses.
//!
//! The proxy's user may seldom run `ACL DRYRUN`, and Redis 6.2 has none. So each command is sent in a form that does
//! nothing. A server checks the right before it looks at the arguments, so any answer but a refusal proves it.

use super::{CheckOutcome, Examined, user};
use crate::admin::health::Severity::{self, Critical, Warning};
use crate::admin::health::{Finding, Subject};
use crate::admin::status::{ReportedLink, Status};
use crate::config::Config;
use crate::protocol::{InfoFields, Role};
use crate::upstream::{ClientError, LinkFault};

struct Right {
    name: &'static str,
    harmless_call: &'static [&'static str],
    severity: Severity,
    without_it: &'static str,
}

const fn right(
    name: &'static str,
    harmless_call: &'static [&'static str],
    severity: Severity,
    without_it: &'static str,
) -> Right {
    Right { name, harmless_call, severity, without_it }
}

/// A master refuses this form, and so does a replica, since it is not given its own id.
const PSYNC: Right =
    right("+psync", &["PSYNC", "psync-proxy-doctor-tries-its-rights", "0", "FAILOVER"], Critical, "no link can open");
const REPLCONF: Right = right("+replconf", &["REPLCONF"], Critical, "no link can open");
const PROXY_INFO: Right = right("+info", &["INFO", "server"], Warning, "the guard cannot check the master");
const SIDECAR: [Right; 6] = [
    right("+info", &["INFO", "server"], Critical, "the sidecar cannot work"),
    right(
        "+config|get",
        &["CONFIG", "GET", "min-replicas-to-write"],
        Warning,
        "`min-replicas-to-write` is taken to be 1 if it is set",
    ),
    right("+pubsub|numsub", &["PUBSUB", "NUMSUB"], Warning, "any subscriber is taken for a Sentinel"),
    right("+client|list", &["CLIENT", "LIST", "TYPE", "replica"], Warning, "direct replicas are not found"),
    // No client gets this id.
    right(
        "+client|kill",
        &["CLIENT", "KILL", "ID", "9223372036854775807"],
        Warning,
        "direct replicas are not taken back",
    ),
    right("+role", &["ROLE"], Warning, "`/caughtup` may pass too early"),
];
const FAILOVER: Right =
    right("+failover", &["FAILOVER", "no-such-option"], Warning, "a `FAILOVER` that cannot end keeps writes paused");
const CLUSTER: Right = right("+cluster|nodes", &["CLUSTER", "NODES"], Warning, "the guard may hold a new master");

pub async fn check(upstream: &mut Examined, config: &Config, status: Option<&Status>) -> CheckOutcome {
    let info = upstream.info.as_ref();
    if info.is_some_and(|info| matches!(info.role, Role::Proxy { .. })) {
        return CheckOutcome::Passed("The upstream is a proxy, where a login has every right.".into());
    }
    // A server that does not know that form would take it for a request for a snapshot, and fork.
    let can_try_psync = config.upstream.psync_command == "PSYNC"
        && InfoFields::parse(&upstream.info_text).get("master_failover_state").is_some();
    let mut rights = Vec::from_iter(can_try_psync.then_some(&PSYNC).into_iter().chain([&REPLCONF]));
    if config.node.enabled {
        rights.extend(&SIDECAR);
        rights.push(if info.is_some_and(|info| info.in_cluster) { &CLUSTER } else { &FAILOVER });
    } else {
        rights.push(&PROXY_INFO);
    }
    let mut missing = Vec::new();
    for right in &rights {
        match upstream.client.call(right.harmless_call).await {
            Err(error) if error.is_missing_permission() => missing.push(*right),
            Ok(_) | Err(ClientError::Refused(_)) => {}
            Err(error) => return super::no_login(&upstream.address, &error).into(),
        }
    }
    let link = status.map(|status| &status.upstream);
    let is_refused = link.is_some_and(|link| link.fault == Some(LinkFault::MayNotReplicate));
    if !can_try_psync && is_refused && missing.iter().all(|right| right.name != REPLCONF.name) {
        missing.insert(0, &PSYNC);
    }
    let names = |rights: &[&Right]| Vec::from_iter(rights.iter().map(|right| right.name)).join(" ");
    let user = user(config);
    let Some(severity) = missing.iter().map(|right| right.severity).min() else {
        let psync = match link.map(|link| link.state()) {
            _ if can_try_psync => "",
            Some(ReportedLink::Up) => " The link shows that it had +psync.",
            _ => " +psync cannot be tried on this server.",
        };
        return CheckOutcome::Passed(format!("The user {user} has {}.{psync}", names(&rights)));
    };
    let effects = Vec::from_iter(missing.iter().map(|right| format!("Without {}, {}.", right.name, right.without_it)));
    let noun = if missing.len() == 1 { "right" } else { "rights" };
    Finding::new(
        severity,
        Subject::Master,
        "missing_right",
        format!("The user {user} lacks the ACL {noun} {}.", names(&missing)),
    )
    .because(effects.join(" "))
    .next(format!(
        "Run `ACL SETUSER {user} {}` on every node, and add the same to where its users are configured. A command \
             that is renamed counts as missing.",
        names(&missing)
    ))
    .into()
}
