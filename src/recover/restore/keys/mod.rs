//! `restore --keys`: puts chosen keys back as they were at a point.
//!
//! These are ordinary writes, so they reach the replicas by the stream, and neither Sentinel nor a Cluster sees a role
//! change. Each key is restored whole or not at all, so a second run finishes the first.

mod copy;
mod destination;
mod error;
mod scan;

use std::io::{self, BufWriter, Write};
use std::time::Duration;

use self::copy::{KeyCopier, KeyCounts};
use self::destination::{Destination, Dialler, OwnMaster};
pub use self::error::KeysError;
use self::scan::KeyScan;
use crate::admin::status::ReportedLink;
use crate::config::{Address, Config};
use crate::net::Tls;
use crate::protocol::DatabaseCounts;
use crate::recover::error::RecoverError;
use crate::recover::log::escaped_key;
use crate::recover::restore::error::RestoreError;
use crate::recover::restore::options::{self, RestoreOptions, confirm};
use crate::recover::source::{ArchiveSource, RecoverySource, Replay};
use crate::recover::target::helper::HelperServer;
use crate::terminal::{ProgressDisplay, count, note, print};

/// The data to restore from, and the master that it came from.
struct KeySources {
    /// One replay for each shard.
    replays: Vec<Replay>,
    own_masters: Vec<OwnMaster>,
    upstream: Option<Address>,
}

impl KeySources {
    async fn of_directory(config: &Config, tls: &Tls, options: &RestoreOptions) -> Result<Self, RecoverError> {
        let mut source = RecoverySource::open(config, tls).await?;
        let link = match &source.proxy {
            Some(api) => Some(api.status().await?.upstream),
            None => None,
        };
        let upstream = link.as_ref().and_then(|link| link.address.as_ref()?.parse::<Address>().ok());
        let is_followed = link.is_some_and(|link| link.state() == ReportedLink::Up);
        let tail = source.tail_for(&options.point, None).await?;
        let own_masters = vec![OwnMaster::of(&source.stored, upstream.clone().filter(|_| is_followed))];
        Ok(Self { replays: vec![Replay::new(source, tail)?], own_masters, upstream })
    }

    /// Opens every shard at once, so that one that is out of reach shows before the first key is written.
    fn of_archive(config: &Config, options: &RestoreOptions) -> Result<Self, RecoverError> {
        let tails = ArchiveSource::open(config)?.tails(&options.source, &options.point)?;
        let own_masters = tails.iter().map(OwnMaster::of_archive).collect();
        let replay = |tail| Replay::from_archive(tail, options.point.allow_timed_commands, config);
        Ok(Self { replays: tails.into_iter().map(replay).collect::<Result<_, _>>()?, own_masters, upstream: None })
    }
}

pub async fn run(config: &Config, tls: &Tls, options: &RestoreOptions, glob: &[u8]) -> Result<(), RestoreError> {
    let login = options::credentials(config, options)?;
    let dialler = Dialler { tls, login: login.as_ref(), patience: Duration::from_secs(options.timeout.into()) };
    let KeySources { replays, own_masters, upstream } = match options.source.names_archive() {
        true => KeySources::of_archive(config, options)?,
        false => KeySources::of_directory(config, tls, options).await?,
    };
    let find_master = || async {
        let (address, info) = dialler.find_master(options.to.as_ref(), upstream.clone(), config).await?;
        if options.to.is_none() && !own_masters.iter().any(|own| own.is(&address, info.as_ref())) {
            return Err(KeysError::UnknownMaster(address));
        }
        Ok((address, info))
    };
    // Find the master before the long load, so that a wrong address or login shows at once.
    let reader = if options.dry_run { None } else { find_master().await?.1.and_then(|info| info.server) };
    let (shards, mut is_confirmed, mut unmatched) = (replays.len(), options.yes, Vec::new());
    for (place, replay) in replays.into_iter().enumerate() {
        if shards > 1 {
            note(format_args!("Shard {} of {shards}:", place + 1));
        }
        let helper = HelperServer::load(replay, &options.helper, reader, &[&config.storage.dir]).await?;
        let restore = KeyRestore { helper: &helper, glob, dialler, replace: options.replace };
        let matches = match restore.on_helper(restore.find_matches(options.dry_run)).await {
            Err(error @ KeysError::NoMatch { .. }) => {
                unmatched.push(error);
                continue;
            }
            matches => matches?,
        };
        let keys = count(matches.iter().map(|database| database.keys).sum(), "key");
        let point = &helper.replay().described;
        if options.dry_run {
            note(format_args!("These are {keys}, at {point}. Nothing was changed."));
            continue;
        }
        let (master, info) = find_master().await?;
        restore.check_databases(&master, &matches).await?;
        let into = if info.is_some_and(|info| info.in_cluster) { "the Cluster of" } else { "the master at" };
        note(format_args!("This writes {keys}, from the data at {point}, into {into} {master}."));
        note(if options.replace {
            "A key that exists there is overwritten."
        } else {
            "A key that exists there stays as it is; --replace would overwrite it."
        });
        if !std::mem::replace(&mut is_confirmed, true) {
            if place + 1 < shards {
                note("The keys of the other shards follow, with no further question.");
            }
            confirm().await?;
        }
        restore.copy(&master, &matches).await?;
    }
    if unmatched.len() < shards { Ok(()) } else { unmatched.pop().map_or(Ok(()), |error| Err(error.into())) }
}

struct KeyRestore<'a> {
    helper: &'a HelperServer,
    glob: &'a [u8],
    dialler: Dialler<'a>,
    replace: bool,
}

impl KeyRestore<'_> {
    async fn on_helper<T>(&self, work: impl Future<Output = Result<T, KeysError>>) -> Result<T, KeysError> {
        match self.helper.guarded(work).await {
            Err(KeysError::Helper(error)) => Err(self.helper.explain(error).await.into()),
            outcome => outcome,
        }
    }

    /// The databases that have matching keys, each with their count. With `lists`, it also prints the keys.
    async fn find_matches(&self, lists: bool) -> Result<Vec<DatabaseCounts>, KeysError> {
        let mut connection = self.helper.reader().await?;
        let info = connection.info().await.map_err(KeysError::Helper)?;
        let mut databases = info.activity.databases;
        let mut display = (!lists).then(ProgressDisplay::new);
        let mut output = BufWriter::new(io::stdout());
        let mut written = Ok(());
        for database in databases.iter_mut().filter(|_| lists || self.glob != b"*") {
            let mut scan =
                KeyScan::start(&mut connection, database.number, self.glob).await.map_err(KeysError::Helper)?;
            database.keys = 0;
            while let Some(key) = scan.next().await.map_err(KeysError::Helper)? {
                database.keys += 1;
                match &mut display {
                    Some(display) => display.count("Finding the keys", database.keys, 0),
                    None => {
                        written =
                            written.and_then(|()| writeln!(output, "db {}  \"{}\"", database.number, escaped_key(&key)))
                    }
                }
            }
        }
        // A reader such as `head` has seen enough.
        if let Some(source) =
            written.and_then(|()| output.flush()).err().filter(|error| error.kind() != io::ErrorKind::BrokenPipe)
        {
            return Err(RecoverError::Write { target: "standard output".to_owned(), source }.into());
        }
        databases.retain(|database| database.keys > 0);
        if databases.is_empty() { Err(self.no_match(info.keys.unwrap_or(0))) } else { Ok(databases) }
    }

    fn no_match(&self, keys: u64) -> KeysError {
        KeysError::NoMatch {
            glob: escaped_key(self.glob),
            keys: count(keys, "key"),
            point: self.helper.replay().described.clone(),
        }
    }

    /// A database that the destination lacks must show before the first key is written.
    async fn check_databases(&self, master: &Address, matches: &[DatabaseCounts]) -> Result<(), KeysError> {
        let highest = matches.last().map_or(0, |database| database.number);
        Destination::open(self.dialler, master).await?.select(highest).await
    }

    async fn copy(&self, master: &Address, matches: &[DatabaseCounts]) -> Result<(), KeysError> {
        let total = matches.iter().map(|database| database.keys).sum();
        let destination = Destination::open(self.dialler, master).await?;
        let has_absolute_deadlines = self.helper.server.version.major >= 7;
        let dumps = self.helper.guarded(self.helper.reader()).await?;
        let mut copier = KeyCopier::new(dumps, has_absolute_deadlines, destination, self.replace);
        let copying = async {
            let mut connection = self.helper.reader().await?;
            let mut display = ProgressDisplay::new();
            for &database in matches {
                let scan =
                    KeyScan::start(&mut connection, database.number, self.glob).await.map_err(KeysError::Helper)?;
                copier.copy(database, scan, (&mut display, total), self.dialler.patience).await?;
            }
            Ok(())
        };
        let outcome = self.on_helper(copying).await;
        let KeyCounts { restored, mut skipped, failed } = copier.counts;
        if outcome.is_ok() {
            // The helper does not list a key whose deadline has passed since it was counted.
            skipped += total.saturating_sub(copier.counts.sum());
        }
        // The keys are restored, whether or not anyone reads this.
        let _ = print(format_args!("Keys: {restored} restored, {skipped} skipped, {failed} failed.\n"));
        match outcome {
            Err(error) => Err(KeysError::Unfinished(error.into())),
            Ok(()) if failed > 0 => Err(KeysError::SomeFailed(count(failed, "key"))),
            Ok(()) => Ok(()),
        }
    }
}
