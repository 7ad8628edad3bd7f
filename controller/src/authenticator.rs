//! Authenticates clients on both listeners: the TLS handshake, a limit on unauthenticated connections, and revocation.

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use rustls::pki_types::CertificateDer;
use rustls::server::danger::ClientCertVerifier;
use southd_channel::{Revoked, TlsDir};
use southd_protocol::channel::SILENCE;
use southd_protocol::limits;
use tokio::net::TcpStream;
use tokio::sync::{OwnedMutexGuard, oneshot, watch};
use tokio_rustls::TlsAcceptor;
use tokio_rustls::server::TlsStream;

use crate::Error;
use crate::failure_log::FailureLog;
use crate::keyed_mutex::KeyedMutex;

/// How often the revocation list is read.
const READING_PERIOD: Duration = Duration::from_secs(1);

pub struct Authenticator {
    pub tls_dir: Arc<Path>,
    revoked: watch::Sender<Revoked>,
    /// The connections that are not authenticated yet, oldest first. Each ends when its sender is dropped.
    waiting: Mutex<BTreeMap<u64, oneshot::Sender<()>>>,
    arrivals: AtomicU64,
    certificates: KeyedMutex<Vec<u8>>,
}

/// A client's certificate chain. The client has proved that it holds the key of the first certificate.
pub struct Chain(Vec<CertificateDer<'static>>);

impl Chain {
    pub fn own(&self) -> &[u8] {
        self.0.first().map_or(&[], |der| der)
    }
}

impl Authenticator {
    pub fn new(tls_dir: &Path) -> Result<Self, Error> {
        let revoked = watch::Sender::new(Revoked::read(tls_dir)?);
        Ok(Self {
            tls_dir: tls_dir.into(),
            revoked,
            waiting: Mutex::default(),
            arrivals: 0.into(),
            certificates: KeyedMutex::new(),
        })
    }

    /// Reads the revocation list again and again. While the file cannot be read, the last good list stays in force.
    pub async fn follow_revocations(self: Arc<Self>) {
        let mut failures = FailureLog::default();
        loop {
            tokio::time::sleep(READING_PERIOD).await;
            let read = Revoked::read(&self.tls_dir).map(|latest| {
                if latest.0 != self.revoked.borrow().0 {
                    tracing::info!("the number of revoked certificates is now {}", latest.0.len());
                    self.revoked.send_replace(latest);
                }
            });
            failures
                .record("the last list of revoked certificates stays in force", read.map_err(Error::from));
        }
    }

    pub fn is_revoked(&self, chain: &Chain) -> bool {
        self.revoked.borrow().has_any(&chain.0)
    }

    /// Returns when a certificate of the chain is revoked.
    pub async fn revocation(&self, chain: &Chain) {
        // It cannot fail, as `self` holds the sender.
        let _ = self.revoked.subscribe().wait_for(|revoked| revoked.has_any(&chain.0)).await;
    }

    /// Runs a step for a client that is not authenticated yet. If too many wait, the oldest is dropped, so that a prompt
    /// client gets through a flood.
    pub async fn unauthenticated<T>(&self, step: impl Future<Output = Result<T, Error>>) -> Result<T, Error> {
        let waiting = || self.waiting.lock().unwrap_or_else(PoisonError::into_inner);
        let (place, pushed_out) = oneshot::channel();
        let number = self.arrivals.fetch_add(1, Ordering::Relaxed);
        {
            let mut waiting = waiting();
            waiting.insert(number, place);
            if waiting.len() > limits::HANDSHAKES {
                waiting.pop_first();
            }
        }
        let result = tokio::select! {
            done = tokio::time::timeout(SILENCE, step) => done.unwrap_or(Err(southd_channel::Error::Silent.into())),
            _ = pushed_out => Err(Error::Refused(format!("more than {} connections wait", limits::HANDSHAKES))),
        };
        waiting().remove(&number);
        result
    }

    /// Lets one client with this certificate go on at a time, so that its holder cannot fill memory with many long lines.
    pub async fn lock_certificate(&self, chain: &Chain) -> OwnedMutexGuard<()> {
        self.certificates.lock(chain.own().into()).await
    }

    pub async fn handshake(
        &self,
        stream: TcpStream,
        tls: TlsDir<'_>,
        verifier: Arc<dyn ClientCertVerifier>,
    ) -> Result<(TlsStream<TcpStream>, Chain), Error> {
        stream.set_nodelay(true)?;
        let accepted = TlsAcceptor::from(Arc::new(tls.server(verifier)?)).accept(stream).into_fallible();
        let stream = self.unauthenticated(async {
            match accepted.await {
                Ok(stream) => Ok(stream),
                Err((error, stream)) => {
                    linger(stream).await;
                    Err(southd_channel::Error::from(error).into())
                }
            }
        });
        let stream = stream.await?;
        let chain = Chain(stream.get_ref().1.peer_certificates().unwrap_or_default().to_vec());
        Ok((stream, chain))
    }
}

/// Drains a socket before it is closed. Closing with unread input sends a reset, and the peer could lose the TLS alert.
async fn linger(mut stream: TcpStream) {
    let _ =
        tokio::time::timeout(Duration::from_secs(1), tokio::io::copy(&mut stream, &mut tokio::io::sink()))
            .await;
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;

    use super::*;

    #[tokio::test]
    async fn the_oldest_waiting_client_gives_way_to_a_prompt_client() {
        let authenticator = Authenticator::new(tempfile::tempdir().unwrap().path()).unwrap();
        let idle = || Box::pin(authenticator.unauthenticated(std::future::pending::<Result<(), _>>()));
        let mut waiting: Vec<_> = (0..limits::HANDSHAKES).map(|_| idle()).collect();
        let mut ended = || -> Vec<_> {
            let polled = waiting.iter_mut().map(|client| tokio::task::unconstrained(client).now_or_never());
            polled
                .enumerate()
                .filter_map(|(place, end)| Some((place, end?.unwrap_err().to_string())))
                .collect()
        };
        assert!(ended().is_empty());
        authenticator.unauthenticated(async { Ok(()) }).await.unwrap();
        assert_eq!(ended(), [(0, "more than 4096 connections wait".into())]);
    }
}
