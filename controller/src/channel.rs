//! One agent's connection.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Instant;

use serde::Deserialize;
use serde_json::value::RawValue;
use socket2::SockRef;
use southd_channel::{Identity, Reader, TlsDir, parse, send};
use southd_protocol::ResourceRef;
use southd_protocol::channel::{Down, KEEP_ALIVE, Up, VERSION, line};
use southd_protocol::resources::Server;
use southd_protocol::status::StateCode;
use southd_protocol::text::quoted;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpStream;
use tokio::sync::{MutexGuard, Semaphore};

use crate::fabric::{Fabric, Outgoing, Session, Shared};
use crate::gate::{Chain, Gate};
use crate::pinning::PinnedOrSigned;
use crate::{Error, fleet};

const CHUNK_BYTES: usize = 32 << 10;
/// Working out a slice takes long. When all agents dial at once they queue here, and not ahead of other work.
static ADMISSION: Semaphore = Semaphore::const_new(1);

type Refusal = (StateCode, String);

/// What a client has proved.
struct Credentials<'a> {
    chain: Chain,
    gate: &'a Gate,
    /// Whom the authority vouches for.
    identity: Option<Identity>,
}

impl Credentials<'_> {
    fn revocation(&self) -> Option<Refusal> {
        let message = "the certificate is revoked; issue a new one";
        self.gate.is_revoked(&self.chain).then(|| (StateCode::CertificateNotTrusted, message.into()))
    }

    /// Why they are not, or no longer, good for `node`.
    fn objection(&self, node: &ResourceRef, fabric: &Fabric) -> Option<Refusal> {
        let server = fabric.goal().get::<Server>(node);
        let is_pinned = server.is_some_and(|server| server.certificate.as_deref() == Some(self.chain.own()));
        let (code, message) = if !is_pinned && self.identity != Some(Identity::Node(node.clone())) {
            let whose = self.identity.as_ref().map_or("another".into(), Identity::to_string);
            (
                StateCode::CertificateNotAuthorized,
                format!("the certificate is that of {whose}, not of {node}"),
            )
        } else if !node.kind.is_node() {
            (
                StateCode::Unknown,
                "this controller serves only /servers, /loadBalancerMuxes and /gateways".into(),
            )
        } else if fabric.goal().document(node).is_none() {
            // An empty snapshot from a controller that has lost its store would stop all traffic.
            (StateCode::PolicyConfigurationFailure, format!("there is no {node} here; apply it"))
        } else {
            return None;
        };
        Some((code, message))
    }
}

/// All that a `hello` of any version has.
#[derive(Deserialize)]
struct Greeting {
    versions: Option<Vec<u32>>,
}

pub async fn serve(stream: TcpStream, gate: Arc<Gate>, fabric: Shared) -> Result<(), Error> {
    // The kernel would queue megabytes for a slow node, and health cannot overtake what is in there.
    SockRef::from(&stream).set_tcp_notsent_lowat(4 * CHUNK_BYTES as u32)?;
    let tls = TlsDir::read(&gate.tls_dir)?;
    let verifier = Arc::new(PinnedOrSigned::new(tls.client_verifier()?, fabric.clone()));
    let (stream, chain) = gate.handshake(stream, tls, verifier.clone()).await?;
    let identity = Identity::of(chain.own()).filter(|_| verifier.was_signed());
    let visit = fabric.lock().await.visit_by(chain.own());
    if let Some(visit) = visit {
        return fleet::hear(stream, visit, fabric).await;
    }
    let credentials = Credentials { chain, gate: &gate, identity };
    let (reader, mut writer) = tokio::io::split(stream);
    if let Some(refusal) = credentials.revocation() {
        return Err(refuse(&mut writer, refusal).await);
    }
    let mut reader = Reader::of_channel(reader);
    let hello = gate.in_crowd(async {
        let _turn = gate.turn(&credentials.chain).await;
        let (line, _) = reader.next::<Box<RawValue>>().await?;
        let is_spoken = parse::<Greeting>(&line)?.versions.is_none_or(|versions| versions.contains(&VERSION));
        Ok(is_spoken.then(|| parse(&line)).transpose()?)
    });
    let (node, release, facts) = match hello.await? {
        Some(Up::Hello { node, release, facts, .. }) => (node, release, facts),
        Some(_) => return Err(refuse(&mut writer, unspoken("the first message must be hello".into())).await),
        None => {
            return Err(refuse(
                &mut writer,
                unspoken(format!("this controller speaks only version {VERSION}")),
            )
            .await);
        }
    };
    // Its last controller may have been ahead of this one.
    let objection = {
        let mut fabric = fabric.current().await;
        fabric
            .stranding()
            .map(|cause| unspoken(cause.into()))
            .or_else(|| credentials.revocation())
            .or_else(|| credentials.objection(&node, &fabric))
    };
    if let Some(refusal) = objection {
        return Err(refuse(&mut writer, refusal).await);
    }
    send(&mut writer, &line(&Down::Welcome { version: VERSION })).await?;
    let session = {
        let mut admission = std::pin::pin!(ADMISSION.acquire());
        let _permit = loop {
            match tokio::time::timeout(KEEP_ALIVE, &mut admission).await {
                Ok(permit) => break permit,
                Err(_) => send(&mut writer, &line(&Down::KeepAlive)).await?,
            }
        };
        lock_keeping_alive(&mut writer, &fabric, &line(&Down::KeepAlive)).await?.connect(&node, facts)
    };
    tracing::info!("{node} connected, with release {}", quoted(&release));
    let Err(error) = tokio::select! {
        biased;
        () = gate.revocation(&credentials.chain) => Err(Error::Refused("its certificate is revoked".into())),
        ended = speak(&mut writer, &session, &credentials, &fabric) => ended,
        ended = listen(&mut reader, &session, &fabric) => ended,
    };
    fabric.lock().await.disconnect(&session, &error.to_string());
    Err(Error::Refused(format!("{node} is away: {error}")))
}

fn unspoken(message: String) -> Refusal {
    (StateCode::Unknown, message)
}

async fn refuse(writer: &mut (impl AsyncWrite + Unpin), (code, message): Refusal) -> Error {
    // The refusal is the error, whether or not the agent hears it. It needs a moment before the close.
    if send(writer, &line(&Down::Refusal { code, message: message.clone() })).await.is_ok() {
        tokio::time::sleep(KEEP_ALIVE / 10).await;
    }
    Error::Refused(message)
}

async fn listen(
    reader: &mut Reader<impl AsyncRead + Unpin>,
    session: &Session,
    fabric: &Shared,
) -> Result<Infallible, Error> {
    loop {
        let (message, _) = reader.next().await?;
        fabric.lock().await.incoming(session, message);
    }
}

async fn speak(
    writer: &mut (impl AsyncWrite + Unpin),
    session: &Session,
    credentials: &Credentials<'_>,
    fabric: &Shared,
) -> Result<Infallible, Error> {
    let (keep_alive, mut keep_alive_at) = (line(&Down::KeepAlive), Instant::now() + KEEP_ALIVE);
    loop {
        let (outgoing, held_until, objection, is_deleted) = {
            let mut fabric = lock_keeping_alive(writer, fabric, &keep_alive).await?;
            let is_deleted = fabric.goal().document(&session.node).is_none();
            session.signal.take_interruption();
            let (outgoing, held_until) = (fabric.outgoing(session), fabric.held_until(session));
            (outgoing, held_until, credentials.objection(&session.node, &fabric), is_deleted)
        };
        // A node that was deleted still learns that its NICs are gone.
        if objection.is_none() || is_deleted {
            write(writer, outgoing.unwrap_or_default(), session, fabric).await?;
        }
        if let Some(refusal) = objection.or_else(|| session.signal.ended.get().cloned().map(unspoken)) {
            return Err(refuse(writer, refusal).await);
        }
        let mut woken = std::pin::pin!(session.signal.wake.notified());
        loop {
            // Being woken for nothing must not put a keep-alive off.
            if Instant::now() >= keep_alive_at {
                send(writer, &keep_alive).await?;
                keep_alive_at = Instant::now() + KEEP_ALIVE;
            }
            let deadline = held_until.map_or(keep_alive_at, |held| held.min(keep_alive_at));
            if tokio::time::timeout_at(deadline.into(), &mut woken).await.is_ok() || held_until.is_some() {
                break;
            }
        }
    }
}

async fn write(
    writer: &mut (impl AsyncWrite + Unpin),
    outgoing: Vec<Outgoing>,
    session: &Session,
    fabric: &Shared,
) -> Result<(), Error> {
    let mut chunk = String::new();
    for next in outgoing {
        chunk += &match next {
            Outgoing::Lines(lines) => lines,
            Outgoing::Put(document) => Down::put_line(&document),
        };
        if chunk.len() >= CHUNK_BYTES {
            send(writer, &chunk).await?;
            chunk.clear();
            if session.signal.take_interruption() {
                let mut fabric = lock_keeping_alive(writer, fabric, &line(&Down::KeepAlive)).await?;
                chunk.extend(fabric.interjection(session));
            }
        }
    }
    Ok(send(writer, &chunk).await?)
}

/// Waits for the lock, which a large change may hold for longer than a peer bears silence.
///
/// Each attempt is given up before a write: a place in the lock's queue must not wait on a slow peer.
pub async fn lock_keeping_alive<'a>(
    writer: &mut (impl AsyncWrite + Unpin),
    fabric: &'a Shared,
    keep_alive: &str,
) -> Result<MutexGuard<'a, Fabric>, Error> {
    loop {
        if let Ok(fabric) = tokio::time::timeout(KEEP_ALIVE, fabric.lock()).await {
            return Ok(fabric);
        }
        send(writer, keep_alive).await?;
    }
}
