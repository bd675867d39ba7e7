//! Our master had 1,000 keys and a replica, at offset 10,000, when it last answered 10 s ago.

use std::time::Duration;

use super::*;
use crate::protocol::{Position, ReplId};

struct Scene {
    settings: config::GuardConfig,
    record: MasterRecord,
    info: Info,
    reached_at: Endpoint,
    named_by: &'static str,
    lost: Option<u64>,
    knows_our_id: bool,
    has_uncounted_writes: bool,
}

fn endpoint(host: &str, port: u16) -> Endpoint {
    Endpoint { host: host.into(), port }
}

/// Another process on an unrelated history, with as many keys.
fn server(uptime: u64) -> Scene {
    let contact = Contact {
        offset: Offset::new(10_000),
        run_id: "ours".into(),
        named_by: vec!["master:1".into()],
        replicas: vec![endpoint("heir", 2)],
        ..Contact::default()
    };
    let mut info = Info { uptime: Some(Duration::from_secs(uptime)), ..Info::of(Position::of('b', 20_000), None) };
    info.background.running_for = Some(Duration::from_secs(uptime - 1));
    Scene {
        settings: config::GuardConfig { mode: GuardMode::Hold, min_keys_ratio: 0.5, max_rewind: 100 },
        record: MasterRecord { keys: Some(1000), contact: Some(contact), ..MasterRecord::default() },
        info,
        reached_at: endpoint("master", 1),
        named_by: "master:1",
        lost: None,
        knows_our_id: false,
        has_uncounted_writes: false,
    }
}

fn restarted() -> Scene {
    server(5)
}

fn long_running() -> Scene {
    server(9999)
}

impl Scene {
    fn with(mut self, change: impl FnOnce(&mut Self)) -> Self {
        change(&mut self);
        self
    }

    fn keys(self, keys: u64) -> Self {
        self.with(|facts| facts.info.keys = Some(keys))
    }

    fn lost(self, bytes: u64) -> Self {
        Self { lost: Some(bytes), ..self }
    }

    /// Comes as a new process, while `earlier` is held.
    fn after(mut self, earlier: Self) -> Self {
        self.record.hold = Some(earlier.verdict().unwrap());
        self.info.run_id = "next".into();
        self.info.position.id = ReplId::of('c');
        self
    }

    fn verdict(&self) -> Option<Hold> {
        let case = Case {
            settings: &self.settings,
            record: &self.record,
            info: &self.info,
            reached_at: std::slice::from_ref(&self.reached_at),
            named_by: &[self.named_by.into()],
            lost: self.lost,
            head: Offset::new(10_000),
            outage: Outage::exactly(Duration::from_secs(10)),
            knows_our_id: self.knows_our_id,
            has_uncounted_writes: self.has_uncounted_writes,
        };
        case.verdict()
    }

    fn is_held(&self) -> bool {
        self.verdict().is_some()
    }

    fn is_stranger(&self) -> bool {
        self.verdict().is_some_and(|hold| hold.stranger.is_some())
    }
}

#[test]
fn too_few_keys_are_suspect() {
    assert!(restarted().keys(499).is_held());
    assert!(!restarted().keys(500).is_held());
}

#[test]
fn but_not_after_a_failover_that_loses_little() {
    assert!(!long_running().lost(100).keys(0).is_held());
    assert!(long_running().lost(101).keys(0).is_held());
    assert!(restarted().lost(100).keys(0).is_held());
}

#[test]
fn another_history_with_no_key_count_is_suspect() {
    assert!(restarted().with(|facts| facts.info.keys = None).is_held());
}

#[test]
fn a_long_rewind_is_suspect_after_a_restart_but_not_after_a_failover() {
    assert!(server(10).lost(101).is_held());
    assert!(!server(10).lost(100).is_held());
    assert!(!server(11).lost(101).is_held());
}

#[test]
fn an_unrelated_server_that_ran_beside_our_master_is_a_stranger() {
    assert!(server(12).is_stranger() && server(12).keys(0).is_stranger());
    assert!(!server(11).is_held());
    assert!(!long_running().lost(50).is_held());
}

#[test]
fn our_own_servers_are_no_strangers() {
    assert!(!long_running().with(|facts| facts.info.run_id = "ours".into()).is_held());
    assert!(!long_running().with(|facts| facts.reached_at = endpoint("heir", 2)).is_held());
    assert!(!long_running().with(|facts| facts.info.background.master = Some(endpoint("heir", 2))).is_held());
    assert!(!Scene { knows_our_id: true, ..long_running() }.is_held());
    let sibling = long_running().with(|facts| {
        facts.info.background.master = Some(endpoint("top", 3));
        facts.record.contact.as_mut().unwrap().master = Some(endpoint("top", 3));
    });
    assert!(!sibling.is_held());
}

#[test]
fn behind_a_service_a_promoted_replica_is_known_by_its_port_and_offset() {
    let promoted = |port, at| {
        long_running().with(|facts| {
            facts.info.background.port = Some(port);
            facts.info.previous = Some(Position::of('d', at));
        })
    };
    assert!(!promoted(2, 9900).is_held() && !promoted(2, 12_600).is_held());
    assert!(promoted(2, 9899).is_stranger() && promoted(2, 12_601).is_stranger() && promoted(3, 10_000).is_stranger());
    assert!(promoted(2, 10_000).with(|facts| facts.info.background.has_replicated = Some(false)).is_stranger());
}

#[test]
fn a_changed_address_is_followed_to_anything_but_an_empty_server() {
    let chosen = || Scene { named_by: "other:1", ..long_running() };
    assert!(!chosen().is_held() && !chosen().keys(1).is_held() && !chosen().after(restarted().keys(0)).is_held());
    assert!(chosen().keys(0).is_held() && !chosen().keys(0).is_stranger());
    // Another name for the server that is held.
    assert!(chosen().with(|facts| facts.record.hold = long_running().verdict()).is_stranger());
}

#[test]
fn a_hold_for_lost_data_ends_only_with_a_server_that_has_the_data() {
    let emptied = || restarted().keys(0);
    assert!(restarted().with(|facts| facts.record.hold = emptied().verdict()).is_held());
    assert!(restarted().keys(600).after(emptied()).is_held());
    assert!(long_running().lost(101).after(emptied()).is_held());
    assert!(!long_running().lost(100).after(emptied()).is_held());
}

#[test]
fn a_hold_for_lost_data_ends_with_files_that_have_our_keys_and_not_those_of_the_held_server() {
    let emptied = || restarted().keys(0);
    assert!(!restarted().after(emptied()).is_held() && !restarted().keys(1100).after(emptied()).is_held());
    assert!(restarted().keys(899).after(emptied()).is_held() && restarted().keys(1101).after(emptied()).is_held());
    assert!(restarted().with(|facts| facts.info.background.started_empty = true).after(emptied()).is_held());
    let refilled = restarted().with(|facts| facts.record.hold = emptied().verdict());
    assert!(restarted().after(refilled).is_held());
}

#[test]
fn keys_that_expired_since_a_restart_were_not_lost() {
    let expired = |scene: Scene, had_deadlines| {
        scene.keys(0).with(|facts| {
            facts.info.activity.expired_keys = 1000;
            facts.record.contact.as_mut().unwrap().keys_with_deadlines = had_deadlines;
        })
    };
    let from_aof = || restarted().with(|facts| facts.info.activity.started_from_aof = true);
    assert!(!expired(from_aof(), 1000).is_held() && !expired(restarted().lost(100), 1000).is_held());
    assert!(expired(from_aof(), 499).is_held() && expired(restarted().lost(100), 499).is_held());
    assert!(expired(restarted(), 1000).is_held() && expired(long_running().lost(101), 1000).is_held());
}

#[test]
fn a_stranger_stays_one_through_its_restart_but_our_master_may_come_back_from_its_files() {
    let stranger = || long_running().keys(3000);
    assert!(restarted().keys(2900).after(stranger()).is_stranger());
    assert!(restarted().with(|facts| facts.info.previous = Some(Position::of('b', 1))).after(stranger()).is_stranger());
    assert!(restarted().after(long_running()).is_stranger());
    assert!(!restarted().keys(1010).after(stranger()).is_held());
    assert!(!long_running().lost(5000).after(stranger()).is_held());
    assert!(restarted().keys(0).after(stranger()).is_held());
}

#[test]
fn writes_that_were_never_counted_are_missed_all_the_same() {
    let being_filled = || {
        restarted().with(|facts| {
            facts.record.keys = Some(0);
            facts.record.contact.as_mut().unwrap().offset = Offset::new(9970);
            facts.has_uncounted_writes = true;
        })
    };
    assert!(being_filled().keys(0).is_held());
    assert!(being_filled().keys(3).with(|facts| facts.info.background.started_empty = true).is_held());
    assert!(!being_filled().keys(3).is_held());
    assert!(!Scene { has_uncounted_writes: false, ..being_filled() }.keys(0).is_held());
    assert!(!being_filled().keys(0).with(|facts| facts.settings.min_keys_ratio = 0.0).is_held());
}
