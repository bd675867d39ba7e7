//! The helper server: a short-lived replica that is fed up to a point, and then asked for the data.
//!
//! A replica applies the stream by the master's own rules, which a server that loads an AOF does not. One that does
//! not match the master skips what it cannot run, and still says that all is well. So any such error fails the command.

mod error;
mod log;
mod memory;
mod process;
mod program;
mod setup;

use std::ffi::OsString;
use std::net::Ipv4Addr;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::{Duration, Instant};

use tokio::net::{TcpListener, UnixStream};
use tokio::time::sleep;
use tokio_util::task::AbortOnDropHandle;

pub use self::error::HelperError;
use self::log::FailedCommand;
use self::process::HelperProcess;
pub use self::process::{SUPERVISE, SupervisorOptions, supervise};
use self::program::{ProgramNeeds, ServerProgram};
use self::setup::HelperSetup;
use crate::config::human_bytes;
use crate::net::Tls;
use crate::protocol::{Framing, Info, RdbCheck, Server};
use crate::recover::error::RecoverError;
use crate::recover::source::Replay;
use crate::recover::target::feed::{self, FeedAdmission, FeedOffer};
use crate::recover::target::file::ExportFile;
use crate::recover::target::live::master::MasterState;
use crate::recover::target::pipeline::Pipeline;
use crate::recover::target::watch::SyncWatch;
use crate::store::{MasterProfile, StoredError};
use crate::terminal::{ProgressDisplay, note};
use crate::upstream::ClientError;

const POLL: Duration = Duration::from_millis(10);
/// The wait for the helper is long, since one command on a huge key can take minutes.
const PATIENCE: Duration = Duration::from_secs(600);
const START_PATIENCE: Duration = Duration::from_secs(60);
/// The least free memory with which the helper may go on. It is several times what a server allocates between two
/// checks.
const MEMORY_FLOOR: u64 = 24 << 20;

#[derive(Debug, clap::Args)]
pub struct HelperOptions {
    /// The server program that replays the data, of the master's version [default: redis-server or valkey-server on PATH]
    #[arg(long, value_name = "PATH")]
    pub server: Option<PathBuf>,

    /// An option for that server, such as '--loadmodule /path/to/module.so'; may be repeated
    #[arg(long, value_name = "ARG", allow_hyphen_values = true)]
    pub server_arg: Vec<OsString>,
}

pub struct HelperServer {
    // This is declared first, so that the process is dropped before its feed is.
    process: HelperProcess,
    pub server: Server,
    offer: Arc<FeedOffer>,
    feeding: AbortOnDropHandle<StoredError>,
    /// In cluster mode, the helper dials this port and gets no answer.
    bus: Option<TcpListener>,
    /// The master's modules that the helper lacks.
    lacked_modules: Vec<String>,
}

impl HelperServer {
    /// Returns once the helper has the data at the point. `reader` is the server that will get what it writes.
    /// `elsewhere` is where its directory may be if there is no place for temporary files.
    pub async fn load(
        replay: Replay,
        options: &HelperOptions,
        reader: Option<Server>,
        elsewhere: &[&Path],
    ) -> Result<Self, RecoverError> {
        let needs = ProgramNeeds { master: replay.master(), format: replay.format, reader };
        let program = ServerProgram::choose(options.server.as_deref(), needs)?;
        announce(&program, &replay)?;
        let profile = replay.profile().cloned().unwrap_or_default();
        let mut helper = Self::start(&program, options, replay, &profile, elsewhere).await?;
        let mut connection = helper.guarded(helper.connect()).await?;
        let present = helper
            .guarded(async { connection.info().await.map_err(|error| RecoverError::Helper(error.into())) })
            .await?;
        helper.lacked_modules = profile.modules;
        helper.lacked_modules.retain(|module| !present.activity.modules.contains(module));

        let loaded = helper.guarded(helper.await_point(&mut connection)).await;
        if helper.feeding.is_finished()
            && let Ok(error) = (&mut helper.feeding).await
        {
            return Err(error.into());
        }
        helper.offer.replay.release();
        loaded.map(|()| helper)
    }

    async fn start(
        program: &ServerProgram,
        options: &HelperOptions,
        replay: Replay,
        profile: &MasterProfile,
        elsewhere: &[&Path],
    ) -> Result<Self, HelperError> {
        let listen = async || {
            let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).await.map_err(HelperError::Start)?;
            Ok::<_, HelperError>((listener.local_addr().map_err(HelperError::Start)?.port(), listener))
        };
        let (feed_port, listener) = listen().await?;
        let login = feed::one_time_login().map_err(HelperError::Start)?;
        let names_modules = options.server_arg.iter().any(|arg| arg.as_encoded_bytes().starts_with(b"--loadmodule"));
        let modules = if names_modules { Vec::new() } else { program.bundled_modules(&profile.modules) };
        let setup =
            HelperSetup { helper: program.server, profile, modules, feed_port, password: login.password.expose() };

        let mut process = HelperProcess::new(elsewhere)?;
        process.write_file(setup::CONFIG, &setup.config())?;
        let mut bus = None;
        if setup.is_cluster_node() {
            let (port, listener) = listen().await?;
            process.write_file(setup::NODES, &setup.nodes(port))?;
            bus = Some(listener);
        }
        let command = [&[program.path.clone().into(), setup::CONFIG.into()], &options.server_arg[..]].concat();
        process.start(&command).map_err(HelperError::Start)?;
        let offer = Arc::new(FeedOffer::new(replay, FeedAdmission::Logins(vec![login]), Tls::default()));
        let feeding = AbortOnDropHandle::new(tokio::spawn(feed::serve(listener, offer.clone())));
        Ok(Self { process, server: program.server, offer, feeding, bus, lacked_modules: Vec::new() })
    }

    pub fn replay(&self) -> &Replay {
        &self.offer.replay
    }

    /// Runs `work`, unless the helper ends or takes the last of the memory first.
    pub async fn guarded<T, E: From<RecoverError>>(&self, work: impl Future<Output = Result<T, E>>) -> Result<T, E> {
        let watch = async {
            loop {
                if let Some(error) = self.ending() {
                    return error;
                }
                if let Some(free @ ..MEMORY_FLOOR) = memory::free() {
                    return HelperError::RanOutOfMemory(free);
                }
                sleep(POLL * 2).await;
            }
        };
        tokio::select! {
            error = watch => Err(RecoverError::from(error).into()),
            outcome = work => outcome,
        }
    }

    fn ending(&self) -> Option<HelperError> {
        self.process.ending().map(|how| HelperError::Ended { how, cause: self.trouble() })
    }

    /// Waits briefly to learn whether the helper has ended, since its connection breaks a moment before the cause is
    /// known.
    pub async fn explain(&self, error: ClientError) -> RecoverError {
        let began = Instant::now();
        while matches!(error, ClientError::Closed | ClientError::Io(_)) && began.elapsed() < Duration::from_secs(3) {
            if let Some(ending) = self.ending() {
                return ending.into();
            }
            sleep(POLL).await;
        }
        HelperError::from(error).into()
    }

    fn trouble(&self) -> String {
        log::trouble(&self.process.log(0)) + &self.module_advice()
    }

    fn module_advice(&self) -> String {
        if self.lacked_modules.is_empty() {
            return String::new();
        }
        let names = self.lacked_modules.join(", ");
        format!(
            ". The master has modules that the helper lacks ({names}); give each as --server-arg '--loadmodule PATH'"
        )
    }

    pub async fn connect(&self) -> Result<Pipeline, RecoverError> {
        let began = Instant::now();
        let stream = loop {
            match UnixStream::connect(self.process.socket()).await {
                Ok(stream) => break stream,
                Err(error) if began.elapsed() > START_PATIENCE => return Err(HelperError::Start(error).into()),
                Err(_) => sleep(POLL / 5).await,
            }
        };
        Ok(Pipeline::new(stream, PATIENCE))
    }

    /// A connection on which keys can be read.
    pub async fn reader(&self) -> Result<Pipeline, RecoverError> {
        let mut connection = self.connect().await?;
        if self.bus.is_some() {
            connection.order(&["READONLY"]).await.map_err(HelperError::from)?;
        }
        Ok(connection)
    }

    async fn await_point(&self, connection: &mut Pipeline) -> Result<(), RecoverError> {
        let (point, tail) = (self.replay().point(), self.replay().tail());
        let mut watch = SyncWatch::new("Starting the helper server");
        let mut harmless = HarmlessErrors::default();
        loop {
            let info = match connection.info().await {
                Ok(info) => info,
                Err(error) => return Err(self.explain(error).await),
            };
            self.check_errors(&info, &mut harmless)?;
            let syncs = self.offer.syncs.load(SeqCst);
            if syncs > 1 || self.feeding.is_finished() {
                return Err(HelperError::SyncFails(self.trouble()).into());
            }
            let state = MasterState::of(&info);
            let replayed = state.reach(&point.id.to_string()).filter(|_| info.is_linked());
            if replayed == Some(point.offset.get()) && !self.is_trimming(connection).await? {
                return Ok(());
            }
            watch.observe(&state, replayed, tail.start.get()..tail.end.get());
            if watch.is_stalled(if syncs == 0 { START_PATIENCE } else { PATIENCE }) {
                return Err(HelperError::Stalled(self.trouble()).into());
            }
            sleep(POLL).await;
        }
    }

    /// The helper logs an error before it answers the `INFO` that counts it.
    fn check_errors(&self, info: &Info, harmless: &mut HarmlessErrors) -> Result<(), HelperError> {
        while harmless.count < info.activity.failed_commands {
            let log = self.process.log(harmless.log_read);
            if log.is_empty() {
                return Err(HelperError::Mismatch(format!("a command failed on it{}", self.module_advice())));
            }
            harmless.log_read += log.len() as u64;
            for failed in FailedCommand::all_in(&log) {
                if !failed.is_harmless() {
                    return Err(HelperError::Mismatch(failed.explain() + &self.module_advice()));
                }
                harmless.count += 1;
            }
        }
        Ok(())
    }

    /// Redis 8 deletes the keys of slots that have moved away in the background.
    async fn is_trimming(&self, connection: &mut Pipeline) -> Result<bool, HelperError> {
        if self.bus.is_none() {
            return Ok(false);
        }
        let text = connection.text(&["CLUSTER", "INFO"]).await?;
        let running = text.lines().find_map(|line| line.strip_prefix("cluster_slot_migration_active_trim_running:"));
        Ok(running.is_some_and(|jobs| jobs != "0"))
    }

    /// Takes the helper's RDB as a replica would, so that it is written to no disk but the output's. Returns the
    /// length.
    pub async fn write_rdb(&self, output: &mut ExportFile) -> Result<u64, RecoverError> {
        self.guarded(async {
            let mut connection = self.connect().await?;
            match self.copy_rdb(&mut connection, output).await {
                Err(RecoverError::Helper(HelperError::Connection(error))) => Err(self.explain(error).await),
                outcome => outcome,
            }
        })
        .await
    }

    async fn copy_rdb(&self, connection: &mut Pipeline, output: &mut ExportFile) -> Result<u64, RecoverError> {
        let mut framing = self.ask_for_rdb(connection).await.map_err(HelperError::from)?;
        let mut display = ProgressDisplay::new();
        let mut check = RdbCheck::default();
        let mut written = 0;
        loop {
            let (len, end) = framing.split(connection.unread());
            let bytes = connection.consume(len);
            check.update(bytes);
            output.write(bytes).map_err(|source| output.error(source))?;
            written += len as u64;
            if end.is_some() {
                return Ok(check.finish().map(|()| written).map_err(HelperError::from)?);
            }
            display.show("Writing the RDB", written, 0);
            connection.fill().await.map_err(HelperError::from)?;
        }
    }

    async fn ask_for_rdb(&self, connection: &mut Pipeline) -> Result<Framing, ClientError> {
        // Valkey writes its own format only for a replica of its version. Redis refuses the option.
        match connection.order(&["REPLCONF", "version", &self.server.version.to_string()]).await {
            Ok(()) | Err(ClientError::Refused(_)) => {}
            Err(error) => return Err(error),
        }
        connection.order(&["REPLCONF", "capa", "eof", "rdb-only", "1"]).await?;
        connection.send(&["PSYNC", "?", "-1"]).await?;
        loop {
            match connection.line().await? {
                [] | [b'+', ..] => {}
                line => {
                    return Framing::parse(line).ok_or_else(|| ClientError::Refused(crate::protocol::printable(line)));
                }
            }
        }
    }
}

#[derive(Default)]
struct HarmlessErrors {
    count: u64,
    /// The length of the log in which they were counted.
    log_read: u64,
}

/// Says what the helper will take, and refuses where that is certain to be too much.
fn announce(program: &ServerProgram, replay: &Replay) -> Result<(), HelperError> {
    // The writer's figure includes its buffers and its backlog, so the data may take much less.
    let needed = replay.fields.used_memory.unwrap_or(replay.snapshot_len);
    let free = memory::free();
    if let Some(free) = free.filter(|&free| free < (needed / 4).max(replay.snapshot_len / 2) + MEMORY_FLOOR) {
        return Err(HelperError::LacksMemory { needed: needed + MEMORY_FLOOR, free });
    }
    note(format_args!(
        "Replaying the data in a helper server, {} ({}). It needs about {} of memory{}.",
        program.server,
        program.path.display(),
        human_bytes(needed),
        free.map_or(String::new(), |free| format!(", and {} is free", human_bytes(free))),
    ));
    if replay.master().is_some_and(Server::replicates_relative_expiries) && replay.tail_len() > 0 {
        note("warning: before Redis 7 a replay lengthens expiries: those set since the snapshot start again from now");
    }
    Ok(())
}
