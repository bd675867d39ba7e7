//! Notices a master that has lost data, or a stranger in its place, and holds it off if the settings say so.

use std::net::SocketAddr;

use tracing::warn;

use super::outage::{self, Outage};
use super::suspicion::Case;
use crate::clock::{Moment, Timestamp};
use crate::config::GuardMode;
use crate::protocol::{Endpoint, Info, Role};
use crate::proxy::Proxy;
use crate::store::{Contact, Hold, MasterProfile};
use crate::upstream::Target;
use crate::upstream::error::UpstreamError;

pub struct Guard {
    /// The run id of the master that was last reported, so that retries do not count again.
    reported: Option<String>,
}

/// A server that has answered, and how we came to it.
#[derive(Clone, Copy)]
pub struct Candidate<'a> {
    pub target: &'a Target,
    pub peer: SocketAddr,
    pub info: &'a Info,
}

/// Remembers an upstream that was on our history after the moment `asked`.
pub fn note_contact(proxy: &Proxy, target: &Target, info: &Info, asked: Moment) {
    let background = &info.background;
    let (view, asked_at) = (proxy.store.view(), asked.wall);
    let contact = Contact {
        at: asked,
        server_time: background.time,
        offset: background.keys_offset.unwrap_or(info.position.offset),
        keys_with_deadlines: info.activity.keys_with_deadlines,
        run_id: info.run_id.clone(),
        named_by: target.named_by.clone(),
        master: background.master.clone(),
        replicas: background.replicas.clone(),
    };
    proxy.store.update_master_record(|record| {
        record.server = info.server;
        record.keys = info.keys;
        record.profile = MasterProfile::of(info, record.profile.as_ref());
        if info.is_linked() {
            let is_written = |position| view.holds(position).then_some(position.offset <= view.written);
            let silence =
                info.activity.silent_for.map_or(0, |time| u64::try_from(time.as_millis()).unwrap_or(u64::MAX));
            let heard_at = Timestamp::from_millis(asked_at.millis().saturating_sub(silence));
            record.currency.observe(info.position, heard_at, is_written);
            record.currency.is_second_hand = info.role != Role::Master;
        }
        record.last_contact = Timestamp::now();
        record.contact = Some(contact);
    });
}

impl Guard {
    pub fn new(proxy: &Proxy) -> Self {
        proxy.store.update_master_record(outage::bring_up_to_date);
        Self { reported: None }
    }

    /// Whether that process seemed to have lost data, and has not been followed since.
    pub fn suspects(&self, run_id: &str) -> bool {
        self.reported.as_deref() == Some(run_id)
    }

    /// Lets a server pass or holds it off, before anything is asked of it. `lost` is how many of our bytes it lacks, or
    /// `None` if it is on another history.
    pub fn judge(&mut self, proxy: &Proxy, candidate: Candidate<'_>, lost: Option<u64>) -> Result<(), UpstreamError> {
        if lost == Some(0) {
            proxy.store.update_master_record(|record| record.hold = None);
            self.reported = None;
            return Ok(());
        }
        let Candidate { target, peer, info } = candidate;
        let record = proxy.store.master_record();
        let view = proxy.store.view();
        let our_id = view.history.as_ref().map(|history| history.id());
        // A proxy that does not list its ids has judged its own master, and gets the benefit of the doubt.
        let knows_our_id = matches!(info.role, Role::Proxy { .. })
            && info.background.known_ids.as_ref().zip(our_id).is_none_or(|(ids, id)| ids.contains(&id));
        let counted_at = record.contact.as_ref().map(|contact| contact.offset);
        let case = Case {
            settings: &proxy.settings().config.guard,
            record: &record,
            info,
            reached_at: &[
                Endpoint { host: target.address.host.clone(), port: target.address.port },
                Endpoint { host: peer.ip().to_canonical().to_string(), port: peer.port() },
            ],
            named_by: &target.named_by,
            lost,
            head: view.resume,
            outage: Outage::measure(&record, info, &Moment::now(), proxy.started.elapsed()),
            knows_our_id,
            has_uncounted_writes: counted_at.is_some_and(|offset| view.marks.first_write_after(offset).is_some()),
        };
        self.rule(proxy, &info.run_id, case.verdict())
    }

    /// Without INFO, a master can only be judged once it has offered another history. Nothing can then end the hold
    /// but an operator, who may also do that by changing the address.
    pub fn judge_blind(
        &mut self,
        proxy: &Proxy,
        target: &Target,
        offers_other_history: bool,
    ) -> Result<(), UpstreamError> {
        let record = proxy.store.master_record();
        let is_chosen = record.contact.is_some_and(|contact| contact.was_named_otherwise(&target.named_by));
        let holds = offers_other_history && proxy.settings().config.guard.mode == GuardMode::Hold;
        let new = holds.then(|| "the master is on another history, and without +info its data cannot be judged".into());
        let reason = record.hold.map(|hold| hold.reason).or(new).filter(|_| !is_chosen);
        self.rule(proxy, "", reason.map(|reason| Hold { reason, run_id: String::new(), stranger: None, seen: None }))
    }

    fn rule(&mut self, proxy: &Proxy, run_id: &str, verdict: Option<Hold>) -> Result<(), UpstreamError> {
        let holds = proxy.settings().config.guard.mode == GuardMode::Hold;
        let (verdict, was_held) = proxy.store.update_master_record(|record| {
            let verdict = verdict.filter(|_| record.accepted.as_deref() != Some(run_id));
            let earlier = std::mem::replace(&mut record.hold, verdict.clone().filter(|_| holds));
            (verdict, earlier.is_some())
        });
        let Some(Hold { reason, stranger, .. }) = verdict else { return Ok(()) };
        if !was_held && self.reported.as_deref() != Some(run_id) {
            self.reported = Some(run_id.into());
            proxy.counters.guard_trips.inc();
            let what = if stranger.is_some() { "be another deployment's" } else { "have lost data" };
            if !holds {
                proxy.link.followed_loss.set(Some((std::time::Instant::now(), reason.clone())));
                warn!(
                    reason,
                    "the master seems to {what}, and replicas will follow it; guard.mode = \"hold\" prevents that"
                );
            }
        }
        match stranger {
            _ if !holds => Ok(()),
            Some(_) => Err(UpstreamError::Stranger(reason)),
            None => Err(UpstreamError::Held(reason)),
        }
    }
}

/// Remembers a contact with an upstream that does not let us run INFO.
pub fn note_blind_contact(proxy: &Proxy, target: &Target) {
    let contact = Contact { at: Moment::now(), named_by: target.named_by.clone(), ..Contact::default() };
    proxy.store.update_master_record(|record| {
        record.server = None;
        record.keys = None;
        record.currency = Default::default();
        record.contact = Some(contact);
    });
}
