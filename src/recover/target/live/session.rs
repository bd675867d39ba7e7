//! The steps that every restore has: demote the master, and at the end leave it as it was found.

use std::time::{Duration, Instant};

use hyper::Method;

use crate::admin::client::{Api, ApiError};
use crate::admin::status::{ReportedLink, Status};
use crate::config::Address;
use crate::recover::restore::error::RestoreError;
use crate::recover::restore::plan;
use crate::recover::target::live::journal::{Journal, JournalPoint, SettingChange};
use crate::recover::target::live::master::{LiveMaster, MasterState};
use crate::terminal::note;

pub const POLL: Duration = Duration::from_millis(50);

pub struct RestoreSession<'a> {
    pub api: &'a Api,
    pub master: LiveMaster<'a>,
    pub journal: Journal,
    pub patience: Duration,
}

impl RestoreSession<'_> {
    pub async fn observe(&mut self) -> Result<(Status, MasterState), RestoreError> {
        Ok((self.api.status().await?, self.master.state().await?))
    }

    /// Makes the master a replica of `source`.
    pub async fn demote(
        &mut self,
        source: &Address,
        changes: &[SettingChange],
        point: Option<JournalPoint>,
    ) -> Result<(), RestoreError> {
        self.journal.record(source, changes, point)?;
        for change in changes {
            self.master.set(&change.name, &change.needed).await?;
        }
        let began = Instant::now();
        // A master that is still loading for an earlier run refuses the command.
        while self.master.state().await?.follows.as_ref() != Some(source) {
            match self.master.follow(source).await {
                Err(RestoreError::Refused { reply, .. })
                    if reply.contains("LOADING") && began.elapsed() < self.patience =>
                {
                    tokio::time::sleep(POLL).await;
                }
                outcome => return outcome,
            }
        }
        Ok(())
    }

    /// Gives a master that has dropped nothing for `source` its role and settings back.
    pub async fn undo(&mut self, source: &Address) -> Result<(), RestoreError> {
        if self.master.state().await?.follows.as_ref() == Some(source) {
            self.master.promote().await?;
        }
        self.put_settings_back().await?;
        self.journal.remove()
    }

    /// Has the master save what was restored. Call this before the journal is removed, so that a second run repeats it.
    pub async fn renew_files(&mut self) {
        if let Err(error) = self.master.renew_files(self.patience).await {
            note(format_args!(
                "warning: {error}. The master's files may lack what was restored, which a restart would lose; \
                 have it save, or delete its RDB file if it keeps nothing on disk"
            ));
        }
    }

    pub async fn put_settings_back(&mut self) -> Result<(), RestoreError> {
        for change in self.journal.changes() {
            // Any other value was never changed, or was set by a restart or an operator since.
            if self.master.setting(&change.name).await?.as_ref() == Some(&change.needed) {
                self.master.set(&change.name, &change.found).await?;
            }
        }
        Ok(())
    }

    /// Waits for the proxy to follow the master again. If the guard holds off a master that `is_meant` to lack data,
    /// this accepts it.
    pub async fn await_proxy(&mut self, is_meant: impl Fn(&MasterState) -> bool) -> Result<MasterState, RestoreError> {
        let began = Instant::now();
        loop {
            let (Status { upstream, history, .. }, master) = self.observe().await?;
            // The link may already have been up before the promotion, which is about to end it.
            if upstream.state() == ReportedLink::Up && history.is_some_and(|history| history.id == master.id) {
                return Ok(master);
            }
            if upstream.state() == ReportedLink::Holding && is_meant(&master) {
                match self.api.request(Method::POST, "/guard/accept").await {
                    // The proxy goes on showing the hold until it has looked at the master again, and refuses a second
                    // accept meanwhile.
                    Ok(_) | Err(ApiError::Refused { .. }) => {}
                    Err(error) => return Err(error.into()),
                }
            }
            if began.elapsed() > self.patience {
                return Err(RestoreError::NotFollowed { link: plan::link(&upstream) });
            }
            tokio::time::sleep(POLL).await;
        }
    }
}
