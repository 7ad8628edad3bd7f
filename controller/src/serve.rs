//! `southd-controller run`: opens the store, and serves agents and the REST API until it is stopped.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use nix::sys::resource::Resource::RLIMIT_NOFILE;
use nix::sys::resource::{getrlimit, setrlimit};
use southd_channel::TlsDir;
use southd_daemon::{Monitor, Output, Supervisor, start_log};
use tokio::net::{TcpListener, TcpSocket, TcpStream};
use tokio::signal::unix::{SignalKind, signal};
use tokio::task::JoinSet;

use crate::api::Api;
use crate::authenticator::Authenticator;
use crate::fleet::Member;
use crate::shared::SharedState;
use crate::state::ControllerState;
use crate::store::{Backups, Embedded, Etcd, EtcdFlags, KEY_FILE, Key, Log, Store};
use crate::{Error, api, channel, metrics};

/// The length of each listener's queue. All agents may dial at once.
const BACKLOG: u32 = 4096;
/// How often the first read of the log is tried. Other controllers may write or compact it meanwhile.
const OPENING_ATTEMPTS: usize = 20;
const METRICS_PORT: u16 = 7642;

#[derive(clap::Args)]
pub struct Settings {
    /// A TOML file whose keys are the other flags. A flag wins
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,
    /// The directory of `pki init`
    #[arg(long, value_name = "DIR")]
    tls_dir: PathBuf,
    /// Where the embedded store is kept
    #[arg(long, value_name = "DIR", required_unless_present = "etcd", conflicts_with = "etcd")]
    state_dir: Option<PathBuf>,
    #[command(flatten)]
    etcd: EtcdFlags,
    /// Where the other controllers reach --listen, by a name that the certificate has [default: --listen]
    #[arg(long, value_name = "HOST:PORT", requires = "etcd")]
    advertise: Option<String>,
    /// The key that encrypts stored secrets [default: secret.key in --tls-dir]
    #[arg(long, value_name = "FILE")]
    secret_key: Option<PathBuf>,
    /// The directory that backups are written to and restored from; without it, both are refused
    #[arg(long, value_name = "DIR")]
    backup_dir: Option<PathBuf>,
    /// Where agents connect
    #[arg(long, value_name = "ADDR:PORT", default_value = "127.0.0.1:7640")]
    listen: SocketAddr,
    /// Where the REST API is served
    #[arg(long, value_name = "ADDR:PORT", default_value = "127.0.0.1:8443")]
    api: SocketAddr,
    /// Where metrics and health are served, or off [default: 127.0.0.1:7642]
    #[arg(long, value_name = "ADDR:PORT")]
    metrics: Option<Monitor>,
    /// Give the store a new identity, so that agents follow it after it was restored from a copy
    #[arg(long)]
    restored: bool,
}

pub async fn run(settings: Settings, output: Output) -> Result<(), Error> {
    start_log(output.json);
    let tls = TlsDir::read(&settings.tls_dir)?;
    if let Some(identity) = tls.identity() {
        return Err(Error::Refused(format!(
            "--tls-dir is that of {identity}; give the directory of `pki init`"
        )));
    }
    let verifier = tls.client_verifier()?;
    tls.server(verifier)?;
    // Each agent takes a descriptor, and the usual soft limit is 1,024.
    let _ = getrlimit(RLIMIT_NOFILE).and_then(|(_, most)| setrlimit(RLIMIT_NOFILE, most, most));
    let (agents, operators) = (bind(settings.listen)?, bind(settings.api)?);
    let (key, authenticator) = (settings.key()?, Arc::new(Authenticator::new(&settings.tls_dir)?));
    let (state, member) = settings.open(&key, agents.local_addr()?).await?;
    let shared = SharedState::new(state);
    let backups = settings.backup_dir.as_deref().map(Backups::new).transpose()?;
    let api = Arc::new(Api::new(shared.clone(), key, backups));
    let (mut terminate, mut interrupt) = (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
    let sources = (shared.clone(), api.clone(), authenticator.tls_dir.clone());
    let read = move |page| metrics::page(page, sources.0.clone(), sources.1.clone(), sources.2.clone());
    Monitor::start(settings.metrics, METRICS_PORT, read).await?;
    let mut tasks = JoinSet::new();
    if let Some(member) = &member {
        member.join(&shared, &authenticator.tls_dir, &mut tasks).await?;
    }
    tracing::info!(
        "agents connect to {}, and the API is at https://{}",
        agents.local_addr()?,
        operators.local_addr()?
    );

    tasks.spawn(tick(shared.clone()));
    tasks.spawn(authenticator.clone().follow_revocations());
    tokio::select! {
        () = accept(agents, |stream| channel::serve(stream, authenticator.clone(), shared.clone())) => {}
        () = accept(operators, |stream| api::serve(stream, authenticator.clone(), api.clone())) => {}
        _ = tasks.join_next() => return Err(Error::Refused("one of its tasks has failed".into())),
        _ = terminate.recv() => {}
        _ = interrupt.recv() => {}
    }
    tasks.shutdown().await;
    let mut last = shared.lock().await;
    last.retry_store();
    last.flush(true);
    if let Some(member) = member {
        member.leave().await;
    }
    // Nothing may begin a write while the runtime shuts down.
    std::mem::forget(last);
    Ok(())
}

impl Settings {
    fn key(&self) -> Result<Key, Error> {
        if let Some(path) = &self.secret_key {
            return Key::read(path);
        }
        let usual = self.tls_dir.join(KEY_FILE);
        // An older TLS directory has no key and may be read-only. The key then goes into the state directory.
        let beside_store = self.state_dir.as_ref().map(|directory| directory.join(KEY_FILE));
        if !beside_store.as_ref().is_some_and(|path| path.exists()) {
            match Key::create(&usual) {
                Err(_) if beside_store.is_some() => {}
                created => {
                    return created.map_err(Error::file("write", &usual)).and_then(|()| Key::read(&usual));
                }
            }
        }
        let path = beside_store.unwrap_or(usual);
        tracing::warn!("the key {path:?} lies beside the store that it protects; move it to --tls-dir");
        Key::create(&path).map_err(Error::file("write", &path))?;
        Key::read(&path)
    }

    async fn open(
        &self,
        key: &Key,
        listening: SocketAddr,
    ) -> Result<(ControllerState, Option<Member>), Error> {
        if let Some(directory) = &self.state_dir {
            let (store, stored, is_old) = Embedded::open(directory)?;
            let mut state = ControllerState::new(Store::Embedded(store), key.clone());
            state.absorb(stored)?;
            if is_old || self.restored {
                match state.rewrite(self.restored) {
                    // The controller serves what it has read, and rewrites the store once that takes writes.
                    Err(error) if error.is_store_fault() && !self.restored => {}
                    rewritten => rewritten?,
                }
            }
            return Ok((state, None));
        }
        if self.advertise.is_none() && listening.ip().is_unspecified() {
            return Err(Error::Refused(format!(
                "other controllers cannot dial {listening}; give --advertise"
            )));
        }
        let address = self.advertise.clone().unwrap_or_else(|| listening.to_string());
        let etcd = Arc::new(Etcd::new(&self.etcd).await?);
        let mut state =
            ControllerState::new(Store::Etcd(Log::open(etcd.clone(), key, &address).await?), key.clone());
        let mut attempts = 0;
        loop {
            attempts += 1;
            match state.catch_up().and_then(|()| if self.restored { state.rewrite(true) } else { Ok(()) }) {
                Err(error) if error.is_transient() && attempts < OPENING_ATTEMPTS => {}
                opened => return opened.and_then(|()| Ok((state, Some(Member::new(etcd, address, key)?)))),
            }
        }
    }
}

async fn tick(shared: SharedState) {
    let mut supervisor = Supervisor::find();
    loop {
        let fault = shared.lock().await.goal.store_status().error();
        supervisor.tell(fault.map_or("serving".into(), |fault| format!("serving, but {fault}")));
        supervisor.feed();
        tokio::time::sleep(Duration::from_secs(1)).await;
        shared.lock().await.tick();
    }
}

fn bind(address: SocketAddr) -> Result<TcpListener, Error> {
    let bind = || {
        let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
        socket.set_reuseaddr(true).and_then(|()| socket.bind(address))?;
        socket.listen(BACKLOG)
    };
    bind().map_err(|error| Error::Refused(format!("cannot listen on {address}: {error}")))
}

async fn accept<F>(listener: TcpListener, serve: impl Fn(TcpStream) -> F)
where
    F: Future<Output = Result<(), Error>> + Send + 'static,
{
    loop {
        match listener.accept().await {
            Ok((stream, peer)) => {
                let served = serve(stream);
                tokio::spawn(
                    async move { served.await.inspect_err(|error| tracing::warn!("{peer}: {error}")) },
                );
            }
            Err(error) => {
                tracing::warn!("cannot accept a connection: {error}");
                tokio::time::sleep(Duration::from_secs(1)).await;
            }
        }
    }
}
