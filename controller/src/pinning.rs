//! The check of client certificates on the agents' port.
//!
//! A certificate passes if the authority has signed it, if a server resource pins it, or if it is a peer controller's.

use std::fmt;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use rustls::client::danger::HandshakeSignatureValid;
use rustls::pki_types::{CertificateDer, UnixTime};
use rustls::server::danger::{ClientCertVerified, ClientCertVerifier};
use rustls::{DigitallySignedStruct, DistinguishedName, Error, SignatureScheme};
use southd_protocol::resources::Server;
use tokio::sync::Semaphore;

use crate::shared::SharedState;

/// Limits the handshakes that wait for the lock. Each takes a thread, and the lock's holder may need one too. A client
/// beyond the limit is refused, and dials again.
static WAITERS: Semaphore = Semaphore::const_new(256);

/// The verifier for one handshake.
pub struct PinnedOrSigned {
    authority: Arc<dyn ClientCertVerifier>,
    shared: SharedState,
    was_signed: AtomicBool,
}

impl PinnedOrSigned {
    pub fn new(authority: Arc<dyn ClientCertVerifier>, shared: SharedState) -> Self {
        Self { authority, shared, was_signed: AtomicBool::new(false) }
    }

    /// Whether the authority has signed the certificate. If it is only pinned, the names in it cannot be trusted.
    pub fn was_signed(&self) -> bool {
        self.was_signed.load(Ordering::Relaxed)
    }
}

impl fmt::Debug for PinnedOrSigned {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("PinnedOrSigned")
    }
}

impl ClientCertVerifier for PinnedOrSigned {
    /// With no hint, a client offers its certificate whoever signed it.
    fn root_hint_subjects(&self) -> &[DistinguishedName] {
        &[]
    }

    fn verify_client_cert(
        &self,
        certificate: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        now: UnixTime,
    ) -> Result<ClientCertVerified, Error> {
        let signed = self.authority.verify_client_cert(certificate, intermediates, now);
        self.was_signed.store(signed.is_ok(), Ordering::Relaxed);
        signed.or_else(|error| {
            let pins =
                |(_, server): (_, &Server)| server.certificate.as_deref() == Some(certificate.as_ref());
            let _waiter =
                WAITERS.try_acquire().map_err(|_| Error::General("too many wait for their pins".into()))?;
            let state = self.shared.blocking_lock();
            if state.fleet.authenticate(&state.goal, certificate).is_some() || state.goal.all().any(pins) {
                Ok(ClientCertVerified::assertion())
            } else {
                Err(error)
            }
        })
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        self.authority.verify_tls12_signature(message, certificate, signature)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        self.authority.verify_tls13_signature(message, certificate, signature)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.authority.supported_verify_schemes()
    }
}
