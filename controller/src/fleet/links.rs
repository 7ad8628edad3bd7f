//! Connections between controllers. Each dials every peer on the agents' port, and sends it its own nodes' reports.

use std::collections::{BTreeMap, BTreeSet};
use std::convert::Infallible;
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

use rcgen::{CertifiedKey, KeyPair};
use rustls::pki_types::PrivatePkcs8KeyDer;
use southd_channel::{Reader, TlsDir, send};
use southd_protocol::limits;
use southd_protocol::text::OneLine;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite};
use tokio::sync::mpsc;
use tokio::task::{AbortHandle, JoinSet};

use crate::Error;
use crate::failure_log::FailureLog;
use crate::shared::SharedState;
use crate::state::{PeerMessage, PeerSession};

/// How many of a peer's lines are handled each time that the lock is taken. One connection carries many nodes' reports.
const BATCH: usize = 64;

/// The wait before each attempt to dial. It also gives a peer time to read this controller's registration.
const DIAL_DELAY: Duration = Duration::from_millis(250);
/// A connection that has lasted this long counts as a success, so its end is logged.
const STABLE_AFTER: Duration = Duration::from_secs(10);

type Certificate = Arc<CertifiedKey<KeyPair>>;

/// The outgoing connections, with a task for each.
pub(super) struct Links {
    own_address: String,
    client: Certificate,
    shared: SharedState,
    tls_dir: Arc<Path>,
    tasks: JoinSet<()>,
    by_address: BTreeMap<String, AbortHandle>,
}

impl Links {
    pub(super) fn new(
        own_address: String,
        client: Certificate,
        shared: SharedState,
        tls_dir: Arc<Path>,
    ) -> Self {
        Self { own_address, client, shared, tls_dir, tasks: JoinSet::new(), by_address: BTreeMap::new() }
    }

    /// Keeps connections to these peers, and closes all others.
    pub(super) fn keep(&mut self, members: &BTreeSet<String>) {
        let gone = self.by_address.extract_if(.., |address, _| !members.contains(address));
        gone.for_each(|(_, task)| task.abort());
        while self.tasks.try_join_next().is_some() {}
        for address in members.iter().filter(|address| **address != self.own_address) {
            self.by_address.entry(address.clone()).or_insert_with(|| {
                self.tasks.spawn(dial(
                    address.clone(),
                    self.client.clone(),
                    self.shared.clone(),
                    self.tls_dir.clone(),
                ))
            });
        }
    }
}

async fn dial(address: String, client: Certificate, shared: SharedState, tls_dir: Arc<Path>) {
    let mut failures = FailureLog::default();
    let what =
        format!("cannot reach the controller {}, which holds up failover meanwhile", OneLine(&address));
    loop {
        tokio::time::sleep(DIAL_DELAY).await;
        let started = Instant::now();
        let link = async {
            let key = PrivatePkcs8KeyDer::from(client.signing_key.serialize_der()).into();
            let stream =
                TlsDir::read(&tls_dir)?.showing(client.cert.der().clone(), key).connect(&address).await?;
            let (mut reader, mut writer) = tokio::io::split(stream);
            tokio::select! {
                ended = send_queued(&mut writer, &shared) => ended,
                // A peer never sends on this connection, so any result means that it has ended.
                ended = reader.read_u8() => {
                    Err(ended.map_or_else(southd_channel::Error::Io, |_| southd_channel::Error::Closed).into())
                }
            }
        };
        let Err(error): Result<Infallible, Error> = link.await;
        if started.elapsed() >= STABLE_AFTER {
            failures.reset();
        }
        failures.record(&what, Err(error));
    }
}

async fn send_queued(
    writer: &mut (impl AsyncWrite + Unpin),
    shared: &SharedState,
) -> Result<Infallible, Error> {
    let (mut lines, signal) = {
        let mut state = shared.lock_keeping_alive(writer, "\n").await?;
        (state.lines_for_new_peer(), state.fleet.open_queue())
    };
    loop {
        send(writer, &lines).await?;
        signal.wake.notified().await;
        if let Some(cause) = signal.ended.get() {
            return Err(Error::Refused(cause.clone()));
        }
        lines = shared.lock_keeping_alive(writer, "\n").await?.fleet.take_queued(&signal);
    }
}

/// Serves a connection that another controller has made.
pub async fn serve_peer(
    stream: impl AsyncRead + Unpin,
    mut peer: PeerSession,
    shared: SharedState,
) -> Result<(), Error> {
    tracing::info!("the controller {} connected", OneLine(peer.address()));
    let (sender, mut receiver) = mpsc::channel::<PeerMessage>(BATCH);
    let read = async {
        let mut reader = Reader::new(stream, limits::TRANSACTION_BYTES);
        loop {
            // The receiver outlives this.
            let _ = sender.send(reader.next().await?.0).await;
        }
    };
    let take = async {
        let mut batch = Vec::new();
        loop {
            receiver.recv_many(&mut batch, BATCH).await;
            let mut state = shared.lock().await;
            batch
                .drain(..)
                .try_for_each(|message| state.incoming_from_peer(&mut peer, message))
                .map_err(Error::Refused)?;
        }
    };
    let Err(error): Result<Infallible, Error> = tokio::select! {
        ended = read => ended,
        ended = take => ended,
    };
    let message = format!("the controller {} is not heard: {error}", OneLine(peer.address()));
    shared.lock().await.disconnect_peer(peer);
    Err(Error::Refused(message))
}
