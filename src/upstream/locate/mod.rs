//! Keeps the master's address current: from the settings, or by asking the configured Sentinels.

mod ask;
mod vote;

use std::sync::Arc;
use std::time::{Duration, Instant};

use tracing::{info, warn};

use self::ask::{SentinelAnswer, Sentinels, TIMEOUT};
use self::vote::{Opinion, Ours};
use super::connection::client::Client;
use crate::config::{Address, Master, Sentinel};
use crate::protocol::{Info, Offset};
use crate::proxy::{Proxy, Settings};
use crate::store::View;
use crate::upstream::{Phase, Target, Vote};

const INTERVAL: Duration = Duration::from_millis(500);
/// The least time between two rounds. Clients can ask for a round, and must not cause a flood of questions.
const MIN_INTERVAL: Duration = Duration::from_millis(20);

struct Locator {
    sentinels: Sentinels,
    /// What the majority says, or, while there is none, what is being followed.
    incumbent: Option<Opinion>,
    dispute: Option<Dispute>,
    /// The node that a majority named. It is forgotten when a Sentinel names another and there is no majority.
    confirmed: Option<Address>,
    complaint: Option<String>,
}

/// A minority of the Sentinels names another node, which continues our history.
struct Dispute {
    challenger: Opinion,
    incumbent: Address,
    since: Instant,
}

pub async fn run(proxy: Arc<Proxy>) {
    let mut locator: Option<Locator> = None;
    loop {
        let settings = proxy.settings();
        match &settings.config.upstream.master {
            Master::At(address) => {
                locator = None;
                proxy.link.count_votes(Vec::new());
                let named_by = vec![address.to_string()];
                follow(&proxy, Target { address: address.clone(), named_by, is_confirmed: true });
            }
            Master::Sentinel(sentinel) => {
                locator.take_if(|locator| locator.sentinels.settings != *sentinel);
                locator.get_or_insert_with(|| Locator::new(sentinel)).poll(&proxy, &settings).await;
            }
        }
        tokio::time::sleep(MIN_INTERVAL).await;
        tokio::select! {
            () = proxy.link.cue.notified() => {}
            () = tokio::time::sleep(INTERVAL), if locator.is_some() => {}
        }
    }
}

fn follow(proxy: &Proxy, target: Target) {
    let master = target.address.clone();
    if proxy.link.point_at(target) {
        info!(%master, "following");
    }
}

impl Locator {
    fn new(sentinel: &Sentinel) -> Self {
        Self { sentinels: Sentinels::new(sentinel), incumbent: None, dispute: None, confirmed: None, complaint: None }
    }

    async fn poll(&mut self, proxy: &Proxy, settings: &Arc<Settings>) {
        let answers = self.sentinels.ask_all(settings).await;
        let opinions = Vec::from_iter(answers.iter().filter_map(|(_, answer)| answer.as_ref().ok().cloned()));
        let majority = vote::majority(&opinions, answers.len());
        self.confirmed.take_if(|confirmed| opinions.iter().any(|opinion| opinion.master != *confirmed));
        if let Some(majority) = &majority {
            self.confirmed = Some(majority.master.clone());
            self.incumbent = Some(majority.clone());
        }

        let chosen =
            self.challenger(proxy, settings, &opinions, majority.is_some()).await.or_else(|| self.incumbent.clone());
        self.incumbent.clone_from(&chosen);
        if let Some(Opinion { master: address, .. }) = chosen {
            let Sentinel { addresses, master_name, .. } = &self.sentinels.settings;
            let named_by = addresses.iter().map(|sentinel| format!("{master_name}@{sentinel}")).collect();
            follow(proxy, Target { is_confirmed: self.confirmed.as_ref() == Some(&address), address, named_by });
        } else if let Some(target) = proxy.link.state().target.clone().filter(|_| !opinions.is_empty()) {
            // The address is from earlier settings, and these Sentinels do not vouch for it.
            follow(proxy, Target { is_confirmed: false, ..target });
        }
        self.report(proxy, &answers, majority.is_some());
    }

    /// A node that a minority names, and that is to be followed all the same.
    async fn challenger(
        &mut self,
        proxy: &Proxy,
        settings: &Settings,
        opinions: &[Opinion],
        has_majority: bool,
    ) -> Option<Opinion> {
        let earlier_dispute = self.dispute.take();
        // Read our head before any node is asked, or a master that we follow would seem to be behind us.
        let View { history, resume: head, .. } = { proxy.store.view() };
        let ours =
            Ours { history: history.as_ref()?, head, max_rewind: settings.config.guard.max_rewind, has_majority };
        let mut nodes = Vec::new();
        for opinion in vote::challengers(opinions, self.incumbent.as_ref()) {
            let info = look_at(settings, &opinion.master).await.or_else(|| as_followed(proxy, &opinion.master, head));
            nodes.extend(info.map(|info| (opinion, info)));
        }
        let Some(incumbent) = &self.incumbent else { return ours.best_of(&nodes).cloned() };
        let (opinion, info) = nodes.into_iter().find(|(_, info)| ours.cost_of(info).is_some())?;

        let is_the_same = |dispute: &Dispute| dispute.challenger == opinion && dispute.incumbent == incumbent.master;
        let since = earlier_dispute.filter(is_the_same).map_or_else(Instant::now, |dispute| dispute.since);
        self.dispute = Some(Dispute { challenger: opinion.clone(), incumbent: incumbent.master.clone(), since });
        if ours.is_plain_successor(&info, since.elapsed()) {
            return Some(opinion);
        }
        let other = look_at(settings, &incumbent.master).await.or_else(|| as_followed(proxy, &incumbent.master, head));
        ours.prefers(&info, other.as_ref(), since.elapsed()).then_some(opinion)
    }

    /// Publishes the votes, and logs one line for each change in what is wrong.
    fn report(&mut self, proxy: &Proxy, answers: &[SentinelAnswer], has_majority: bool) {
        let votes = Vec::from_iter(answers.iter().map(|(sentinel, answer)| Vote {
            sentinel: sentinel.clone(),
            answer: answer.as_ref().map(|opinion| (opinion.master.clone(), opinion.epoch)).map_err(ToString::to_string),
        }));
        let named = Vec::from_iter(votes.iter().filter_map(|vote| Some(&vote.answer.as_ref().ok()?.0)));
        let problem = match named[..] {
            [] => Some("no Sentinel names the master; check upstream.sentinel"),
            _ if !has_majority => Some("no majority of the configured Sentinels names one master; check them"),
            [first, ..] if named.iter().any(|other| *other != first) => Some("the Sentinels disagree"),
            _ => None,
        };
        let reason = Vec::from_iter(votes.iter().map(ToString::to_string)).join("; ");
        let complaint = problem.map(|problem| format!("{problem}: {reason}"));
        if let Some((problem, complaint)) = problem.zip(complaint.as_ref()).filter(|_| complaint != self.complaint) {
            warn!(reason, "{problem}");
            if proxy.link.state().target.is_none() {
                proxy.link.enter(Phase::Down(super::LinkFault::NoSentinel, complaint.clone()));
            }
        }
        self.complaint = complaint;
        proxy.link.count_votes(votes);
    }
}

/// What the link knows of `node`, if it is following that: one slow answer must not send us back to the old master.
fn as_followed(proxy: &Proxy, node: &Address, head: Offset) -> Option<Info> {
    let link = proxy.link.state();
    let mut info = link.info().filter(|_| link.is_following() && link.address() == Some(node))?.clone();
    info.position.offset = info.position.offset.max(head);
    Some(info)
}

/// Reads a node's INFO on a connection of its own, so that a wrong vote does not cost the link.
async fn look_at(settings: &Settings, node: &Address) -> Option<Info> {
    let login = settings.config.upstream.credentials.as_ref();
    Client::connect(node, &settings.tls, login, TIMEOUT).await.ok()?.info().await.ok()?
}
