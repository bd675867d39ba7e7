//! The majority of the configured Sentinels decides. Fewer lead only to a master that continues the history.

use std::time::Duration;

use crate::harness::*;

/// Three rounds of questions.
const A_WHILE: Duration = Duration::from_millis(1500);

struct Site {
    replica: Server,
    proxy: Proxy,
    voters: [Voter; 3],
    master: Server,
}

impl Site {
    fn start(epoch: u64) -> Self {
        let master = Server::start(QUIET);
        master.populate(200, 100);
        let voters = [(); 3].map(|()| Voter::naming(master.port(), epoch));
        let proxy = Proxy::synced(0, &Voter::setting(&voters));
        let replica = Server::replica_of(proxy.port(), QUIET);
        converged(&master, [&replica]);
        Self { replica, proxy, voters, master }
    }

    /// A replica that has all the data, and has been promoted.
    fn promoted(&self) -> Server {
        let heir = Server::replica_of(self.master.port(), QUIET);
        converged(&self.master, [&heir, &self.replica]);
        heir.promote();
        heir
    }

    /// Waits until so many Sentinels name the master that the proxy follows, name another, and name none.
    #[track_caller]
    fn wait_votes(&self, wanted: [u64; 3]) {
        let count = |answer| self.proxy.count(&format!("sentinels{{answer={answer:?}}}"));
        wait_eq("the votes", wanted, || ["agrees", "disagrees", "none"].map(count));
    }

    #[track_caller]
    fn follows(&self, master: &Server) {
        master.run(&["INCR", "n"]);
        converged(master, [&self.replica]);
        assert_eq!(self.proxy.status("/upstream/address"), master.address());
    }

    #[track_caller]
    fn keeps_away_from(&self, other: &Server) {
        holds_for("no PSYNC", A_WHILE, || other.sync_full() + other.info().number("sync_partial_ok") == 0);
        assert_eq!(full_syncs_taken(&self.replica), 1);
    }
}

#[test]
fn one_wrong_sentinel_moves_nothing_whatever_its_epoch_and_across_a_restart() {
    let mut site = Site::start(3);
    let stray = Server::start(QUIET);
    for epoch in [3, 99] {
        site.voters[2].name(stray.port(), epoch);
        site.proxy.wait_log(&["the Sentinels disagree", &format!("{} at epoch {epoch}", stray.address())]);
        site.wait_votes([2, 1, 0]);
        assert_eq!(site.proxy.count("upstream_syncs_total"), 1, "the link was never dropped");
        site.proxy.restart();
        site.follows(&site.master);
    }
    assert!(site.proxy.run(&["status"]).stdout.contains(&format!("{} at epoch 99", stray.address())));

    site.master.kill();
    site.keeps_away_from(&stray);
}

#[test]
fn a_tie_moves_nothing_and_the_history_breaks_it_after_a_restart() {
    let mut site = Site::start(0);
    let stray = Server::start(QUIET);
    site.voters[1].fall_silent();
    site.voters[0].name(stray.port(), 7);
    site.wait_votes([1, 1, 1]);
    site.follows(&site.master);
    site.proxy.restart();
    site.follows(&site.master);

    // One vote does not vouch for an unrelated history at the address that we follow either.
    site.master.restart_empty();
    site.proxy.wait_log(&["waiting", "no majority"]);
    site.keeps_away_from(&site.master);
    assert_eq!(stray.sync_full(), 0);
    site.voters[1].name(site.master.port(), 0);
    site.follows(&site.master);
}

#[test]
fn the_only_sentinel_that_answers_cannot_give_a_new_proxy_its_first_history() {
    let mut site = Site::start(0);
    let stray = Server::start(QUIET);
    site.voters[0].name(stray.port(), 7);
    site.voters[1..].iter_mut().for_each(Voter::fall_silent);
    site.wait_votes([0, 1, 2]);
    let new = Proxy::start(0, &Voter::setting(&site.voters));
    wait_until("the reason", || new.status("/upstream/reason").to_string().contains("no majority"));
    site.keeps_away_from(&stray);
    site.follows(&site.master);
}

#[test]
fn with_every_sentinel_silent_a_restarted_master_is_still_followed() {
    let mut site = Site::start(0);
    site.voters.iter_mut().for_each(Voter::fall_silent);
    site.wait_votes([0, 0, 3]);
    site.master.restart_empty();
    site.follows(&site.master);
}

#[test]
fn a_master_registered_anew_is_followed_whatever_the_third_sentinel_does() {
    for third_is_dead in [true, false] {
        let mut site = Site::start(5);
        let heir = site.promoted();
        if third_is_dead {
            site.master.kill();
            site.voters[0].fall_silent();
        }
        site.voters[1..].iter_mut().for_each(|voter| voter.name(heir.port(), 0));
        site.follows(&heir);
        site.proxy.restart();
        site.follows(&heir);
        assert_eq!((heir.sync_full(), full_syncs_taken(&site.replica)), (0, 1));
    }
}

#[test]
fn a_majority_brings_in_an_unrelated_master() {
    let mut site = Site::start(0);
    let next = Server::start(QUIET);
    next.populate(300, 10);
    site.voters[1..].iter_mut().for_each(|voter| voter.name(next.port(), 0));
    site.follows(&next);
}

#[test]
fn a_failover_is_followed_on_the_first_vote_even_if_the_old_master_comes_back_empty() {
    let mut site = Site::start(0);
    let heir = site.promoted();
    site.master.freeze();
    site.voters[0].name(heir.port(), 1);
    site.follows(&heir);
    site.master.restart_empty();
    site.proxy.restart();
    site.follows(&heir);
    site.keeps_away_from(&site.master);
}

#[test]
fn one_vote_does_not_rewind_far_against_a_majority_even_if_its_master_is_silent() {
    let mut site = Site::start(0);
    let left_behind = site.promoted();
    site.master.churn(0, 2 << 20);
    site.follows(&site.master);
    site.voters[0].name(left_behind.port(), 1);
    site.wait_votes([2, 1, 0]);
    site.keeps_away_from(&left_behind);

    site.master.kill();
    site.keeps_away_from(&left_behind);
    site.voters[1].name(left_behind.port(), 1);
    site.follows(&left_behind);
}
