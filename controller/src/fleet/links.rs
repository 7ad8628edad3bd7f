//! Connections between controllers. Each dials each other one where agents do, and tells it of its own nodes.

use std::collections::{BTreeMap, BTreeSet};
use std::convert::Infallible;
use std::path::Path;
use std::sync::Arc;

use rustls::pki_types::PrivatePkcs8KeyDer;
use southd_channel::{Reader, TlsDir, send};
use southd_protocol::limits;
use southd_protocol::text::OneLine;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite};
use tokio::sync::mpsc;
use tokio::task::{AbortHandle, JoinSet};

use super::{BEAT, Member, Trouble};
use crate::Error;
use crate::channel::lock_keeping_alive;
use crate::fabric::{Bulletin, Shared, Visit};

/// One connection speaks for many nodes, so it takes in this many lines for each turn at the lock.
const BATCH: usize = 64;

pub(super) struct Links {
    own: Member,
    fabric: Shared,
    tls_dir: Arc<Path>,
    tasks: JoinSet<()>,
    by_address: BTreeMap<String, AbortHandle>,
}

impl Links {
    pub(super) fn new(own: Member, fabric: Shared, tls_dir: Arc<Path>) -> Self {
        Self { own, fabric, tls_dir, tasks: JoinSet::new(), by_address: BTreeMap::new() }
    }

    /// Dials these, and no others.
    pub(super) fn keep(&mut self, members: &BTreeSet<String>) {
        let gone = self.by_address.extract_if(.., |address, _| !members.contains(address));
        gone.for_each(|(_, task)| task.abort());
        while self.tasks.try_join_next().is_some() {}
        for address in members.iter().filter(|address| **address != self.own.0.address) {
            self.by_address.entry(address.clone()).or_insert_with(|| {
                self.tasks.spawn(dial(
                    address.clone(),
                    self.own.clone(),
                    self.fabric.clone(),
                    self.tls_dir.clone(),
                ))
            });
        }
    }
}

async fn dial(address: String, own: Member, fabric: Shared, tls_dir: Arc<Path>) {
    let (client, mut trouble) = (&own.0.client, Trouble::default());
    let what =
        format!("cannot reach the controller {}, which holds up failover meanwhile", OneLine(&address));
    loop {
        // It must first have heard of this one from etcd.
        tokio::time::sleep(BEAT / 4).await;
        let started = std::time::Instant::now();
        let link = async {
            let key = PrivatePkcs8KeyDer::from(client.signing_key.serialize_der()).into();
            let stream =
                TlsDir::read(&tls_dir)?.showing(client.cert.der().clone(), key).connect(&address).await?;
            let (mut reader, mut writer) = tokio::io::split(stream);
            tokio::select! {
                ended = tell(&mut writer, &fabric) => ended,
                // It says nothing, so this is its end.
                ended = reader.read_u8() => {
                    Err(ended.map_or_else(southd_channel::Error::Io, |_| southd_channel::Error::Closed).into())
                }
            }
        };
        let Err(error): Result<Infallible, Error> = link.await;
        trouble.0 &= started.elapsed() < 10 * BEAT;
        trouble.tell(&what, Err(error));
    }
}

async fn tell(writer: &mut (impl AsyncWrite + Unpin), fabric: &Shared) -> Result<Infallible, Error> {
    let (mut lines, signal) = lock_keeping_alive(writer, fabric, "\n").await?.open_feed();
    loop {
        send(writer, &lines).await?;
        signal.wake.notified().await;
        if let Some(cause) = signal.ended.get() {
            return Err(Error::Refused(cause.clone()));
        }
        lines = lock_keeping_alive(writer, fabric, "\n").await?.fed(&signal);
    }
}

/// Serves a connection that another controller has made.
pub async fn hear(stream: impl AsyncRead + Unpin, mut visit: Visit, fabric: Shared) -> Result<(), Error> {
    tracing::info!("the controller {} connected", OneLine(&visit.address));
    let (sender, mut receiver) = mpsc::channel::<Bulletin>(BATCH);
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
            let mut fabric = fabric.lock().await;
            batch
                .drain(..)
                .try_for_each(|bulletin| fabric.hear(&mut visit, bulletin))
                .map_err(Error::Refused)?;
        }
    };
    let Err(error): Result<Infallible, Error> = tokio::select! {
        ended = read => ended,
        ended = take => ended,
    };
    let message = format!("the controller {} is not heard: {error}", OneLine(&visit.address));
    fabric.lock().await.end_visit(visit);
    Err(Error::Refused(message))
}
