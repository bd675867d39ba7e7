use serde_json::{Value, json};

use super::*;

/// A proxy that is level, with `change` laid over it.
fn judged(change: Value) -> Health {
    fn overlay(base: &mut Value, change: Value) {
        match change {
            Value::Object(fields) if base.is_object() => {
                fields.into_iter().for_each(|(name, value)| overlay(&mut base[name], value));
            }
            value => *base = value,
        }
    }
    let mut status = json!({
        "upstream": { "address": "db:1", "link": "up", "state_seconds": 60, "role": "master", "behind_bytes": 0 },
        "backlog": { "limit_bytes": 1000 },
    });
    overlay(&mut status, change);
    judge(&serde_json::from_value(status).unwrap())
}

fn replica(condition: &str, lag: u64) -> Value {
    json!({
        "address": format!("r{lag}:1"), "kind": "replica", "condition": condition, "lag_bytes": lag, "lag_seconds": 5.0,
        "waiting": { "unsent_bytes": lag, "mostly": "unsent" },
    })
}

fn beside_replica(master: Value) -> Value {
    json!({ "node": { "role": "replica", "master": master } })
}

fn with_stray(route: Value) -> Value {
    json!({ "node": { "role": "master", "replicas": [route] } })
}

#[test]
fn level_is_said_only_of_what_was_seen_to_be_level() {
    assert_eq!(judged(json!({})).summary, "The proxy is level with the master, and no replica is attached.");
    for change in [json!({ "behind_bytes": 14 }), json!({ "role": "replica" })] {
        let health = judged(json!({ "upstream": change }));
        assert_eq!(health.state, HealthState::Healthy);
        assert!(!health.summary.contains("level with the master"), "{health:?}");
    }
}

#[test]
fn each_problem_has_its_state_its_code_a_cause_and_a_step() {
    use HealthState::{Degraded, Failing, Healthy, Syncing};
    let down = |fault| json!({ "upstream": { "link": "down", "fault": fault, "reason": "no" } });
    let sentinels = |masters: [Option<&str>; 3]| json!({ "upstream": { "sentinels": masters.map(|master| json!({ "address": "s:1", "master": master })) } });
    let cases = [
        (down("other"), Failing, "link_down"),
        (down("login"), Failing, "login_refused"),
        (down("may_not_replicate"), Failing, "missing_right"),
        (json!({ "upstream": { "info_denied": true, "behind_bytes": null } }), Degraded, "missing_right"),
        (json!({ "upstream": { "masterless": true, "behind_bytes": null } }), Failing, "no_master"),
        (json!({ "upstream": { "behind_bytes": null } }), Degraded, "master_silent"),
        (json!({ "upstream": { "behind_bytes": 1 << 20 } }), Degraded, "behind_master"),
        (json!({ "upstream": { "behind_bytes": 14, "idle_seconds": 5.0 } }), Degraded, "behind_master"),
        (json!({ "upstream": { "link": "syncing" } }), Syncing, "first_sync"),
        (json!({ "upstream": { "link": "waiting" } }), Syncing, "link_waiting"),
        (json!({ "upstream": { "link": "waiting", "state_seconds": 120 } }), Degraded, "link_waiting"),
        (json!({ "upstream": { "link": "holding" }, "guard": { "holding": "0 keys" } }), Failing, "guard_holding"),
        (sentinels([Some("db:1"), Some("db:1"), Some("db:2")]), Degraded, "sentinels_disagree"),
        (sentinels([Some("db:1"), None, None]), Degraded, "no_sentinel_majority"),
        (sentinels([Some("db:1"), Some("db:1"), None]), Healthy, "sentinel_silent"),
        (json!({ "guard": { "followed_loss": { "reason": "0 keys" } } }), Degraded, "master_lost_data"),
        (
            json!({ "guard": { "followed_loss": { "reason": "0 keys", "age_seconds": 900.0 } } }),
            Healthy,
            "master_lost_data",
        ),
        (json!({ "backlog": { "degraded": "full" } }), Failing, "storage_degraded"),
        (json!({ "backlog": { "corruptions": 1 } }), Healthy, "storage_corrupt"),
        (json!({ "fetch": { "last_error": "no fork" } }), Healthy, "fetch_failed"),
        (
            json!({ "fetch": { "last_error": "no fork" }, "replicas": [{ "state": "waiting" }] }),
            Degraded,
            "fetch_failed",
        ),
        (json!({ "archive": { "state": "snapshot" } }), Syncing, "archive_starting"),
        (json!({ "archive": { "state": "snapshot", "lag_seconds": 900.0 } }), Degraded, "archive_behind"),
        (json!({ "archive": { "state": "behind" } }), Degraded, "archive_behind"),
        (json!({ "archive": { "state": "failing", "last_error": { "message": "no" } } }), Degraded, "archive_failing"),
        (json!({ "archive": { "state": "current", "doubt": "0 keys" } }), Degraded, "archive_doubted"),
        (json!({ "settings": { "invalid": "bad" } }), Degraded, "would_not_start"),
        (json!({ "settings": { "restart_needed": ["a.b"] } }), Healthy, "restart_needed"),
        (json!({ "replicas": [replica("syncing", 1)] }), Syncing, "replica_syncing"),
        (json!({ "replicas": [replica("catching_up", 1)] }), Syncing, "replica_catching_up"),
        (json!({ "replicas": [replica("lagging", 800)] }), Degraded, "replica_lagging"),
        (json!({ "replicas": [replica("following", 801)] }), Degraded, "replica_near_backlog_end"),
        (json!({ "node": { "role": "master", "loading": true } }), Syncing, "redis_loading"),
        (json!({ "node": { "role": "unknown" } }), Failing, "redis_silent"),
        (json!({ "node": { "role": "master", "stuck_failover": "stuck" } }), Failing, "failover_stuck"),
        (beside_replica(json!({ "link": "down" })), Failing, "redis_link_down"),
        (beside_replica(json!({ "link": "syncing" })), Syncing, "redis_syncing"),
        (beside_replica(json!({ "link": "up" })), Degraded, "redis_lag_unseen"),
        (beside_replica(json!({ "link": "up", "behind_bytes": 1 })), Syncing, "redis_lagging"),
        (beside_replica(json!({ "link": "up", "behind_bytes": 1, "behind_seconds": 3.0 })), Degraded, "redis_lagging"),
        (
            with_stray(json!({ "condition": "level", "reason": "bypasses_sidecar" })),
            Degraded,
            "replica_bypasses_sidecar",
        ),
        (with_stray(json!({ "condition": "level", "missing_right": "+client|kill" })), Degraded, "missing_right"),
        (with_stray(json!({ "condition": "level", "reason": "before_sidecar" })), Syncing, "replica_not_fed"),
        (with_stray(json!({ "condition": "level", "obstacle_lasts": true })), Degraded, "replica_not_fed"),
    ];
    for (change, state, code) in cases {
        let health = judged(change.clone());
        let [verdict] = &health.verdicts[..] else { panic!("{change}: {health:?}") };
        assert_eq!((health.state, verdict.code.as_str()), (state, code), "{change}");
        let texts = [&verdict.summary, &verdict.cause, &verdict.next_step];
        assert!(texts.iter().all(|text| text.len() > 1 && text.ends_with('.')), "{verdict:?}");
    }
}

#[test]
fn the_step_for_a_link_that_is_down_names_the_server() {
    let health = judged(json!({ "upstream": { "link": "down", "fault": "other" } }));
    assert!(health.verdicts[0].next_step.starts_with("Check that the server at db:1 runs"), "{health:?}");
}

#[test]
fn the_gravest_verdict_leads_and_a_crowd_of_replicas_shares_one() {
    let replicas = Vec::from_iter((1..=500).map(|lag| replica("lagging", lag)));
    let health =
        judged(json!({ "replicas": replicas, "fetch": { "last_error": "no" }, "backlog": { "degraded": "full" } }));
    let summaries = Vec::from_iter(health.verdicts.iter().map(|verdict| verdict.summary.as_str()));
    assert_eq!((health.summary.as_str(), summaries.len()), ("The proxy cannot write to its disk.", 3));
    assert_eq!(summaries[1], "500 replicas (r500:1, r499:1, r498:1 and 497 more) are up to 500 B and 5s behind.");
}

#[test]
fn a_status_with_no_verdicts_does_not_pass_for_healthy() {
    let status: Status = serde_json::from_value(json!({ "version": "0.2.0" })).unwrap();
    assert_eq!(status.health.state, HealthState::Unknown);
}
