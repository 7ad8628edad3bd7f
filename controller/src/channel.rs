//! Serves one agent's connection: authentication, the `hello`, and then messages in both directions.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Instant;

use serde::Deserialize;
use serde_json::value::RawValue;
use socket2::SockRef;
use southd_channel::{Identity, Reader, TlsDir, parse, send};
use southd_protocol::channel::{Down, KEEP_ALIVE, Up, VERSION, line};
use southd_protocol::resources::Server;
use southd_protocol::status::StateCode;
use southd_protocol::text::quoted;
use southd_protocol::{Kind, ResourceRef};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpStream;
use tokio::sync::Semaphore;

use crate::authenticator::{Authenticator, Chain};
use crate::pinning::PinnedOrSigned;
use crate::shared::SharedState;
use crate::state::{ControllerState, Outgoing, Session};
use crate::{Error, fleet};

const CHUNK_BYTES: usize = 32 << 10;
/// Lets one agent begin its session at a time. Working out a slice takes long, so when all agents dial at once they
/// queue here, and not at the lock ahead of other work.
static CONNECTING: Semaphore = Semaphore::const_new(1);

type Refusal = (StateCode, String);

/// What a client has proved in the TLS handshake.
struct Credentials<'a> {
    chain: Chain,
    authenticator: &'a Authenticator,
    /// The identity in the certificate, if the authority has signed that.
    identity: Option<Identity>,
}

impl Credentials<'_> {
    fn revocation(&self) -> Option<Refusal> {
        let message = "the certificate is revoked; issue a new one";
        self.authenticator.is_revoked(&self.chain).then(|| (StateCode::CertificateNotTrusted, message.into()))
    }

    /// Why the client may not, or may no longer, act as `node`.
    fn refusal_for(&self, node: &ResourceRef, state: &ControllerState) -> Option<Refusal> {
        // A hosted MUX has a session of its own, with its server's certificate.
        let holder = if node.kind == Kind::LoadBalancerMuxes { state.goal.agent_of(node) } else { node };
        let server = state.goal.get::<Server>(holder);
        let is_pinned = server.is_some_and(|server| server.certificate.as_deref() == Some(self.chain.own()));
        let (code, message) = if !is_pinned && self.identity != Some(Identity::Node(holder.clone())) {
            let whose = self.identity.as_ref().map_or("another".into(), Identity::to_string);
            (
                StateCode::CertificateNotAuthorized,
                format!("the certificate is that of {whose}, not of {holder}"),
            )
        } else if !node.kind.is_node() {
            (
                StateCode::Unknown,
                "this controller serves only /servers, /loadBalancerMuxes and /gateways".into(),
            )
        } else if state.goal.document(node).is_none() {
            // An empty snapshot from a controller that has lost its store would stop all traffic.
            (StateCode::PolicyConfigurationFailure, format!("there is no {node} here; apply it"))
        } else {
            return None;
        };
        Some((code, message))
    }
}

/// The one field that a `hello` has in every version of the channel.
#[derive(Deserialize)]
struct HelloVersions {
    versions: Option<Vec<u32>>,
}

pub async fn serve(
    stream: TcpStream,
    authenticator: Arc<Authenticator>,
    shared: SharedState,
) -> Result<(), Error> {
    // The kernel would queue megabytes for a slow node, and health cannot overtake what is in there.
    SockRef::from(&stream).set_tcp_notsent_lowat(4 * CHUNK_BYTES as u32)?;
    let tls = TlsDir::read(&authenticator.tls_dir)?;
    let verifier = Arc::new(PinnedOrSigned::new(tls.client_verifier()?, shared.clone()));
    let (stream, chain) = authenticator.handshake(stream, tls, verifier.clone()).await?;
    let identity = Identity::of(chain.own()).filter(|_| verifier.was_signed());
    let peer = {
        let state = shared.lock().await;
        state.fleet.authenticate(&state.goal, chain.own())
    };
    if let Some(peer) = peer {
        return fleet::serve_peer(stream, peer, shared).await;
    }
    let credentials = Credentials { chain, authenticator: &authenticator, identity };
    let (reader, mut writer) = tokio::io::split(stream);
    if let Some(refusal) = credentials.revocation() {
        return Err(refuse(&mut writer, refusal).await);
    }
    let mut reader = Reader::of_channel(reader);
    let hello = authenticator.unauthenticated(async {
        let _lock = authenticator.lock_certificate(&credentials.chain).await;
        let (line, _) = reader.next::<Box<RawValue>>().await?;
        let is_supported =
            parse::<HelloVersions>(&line)?.versions.is_none_or(|versions| versions.contains(&VERSION));
        Ok(is_supported.then(|| parse(&line)).transpose()?)
    });
    let (node, release, facts) = match hello.await? {
        Some(Up::Hello { node, release, facts, .. }) => (node, release, facts),
        Some(_) => {
            return Err(
                refuse(&mut writer, refusal_without_code("the first message must be hello".into())).await
            );
        }
        None => {
            return Err(refuse(
                &mut writer,
                refusal_without_code(format!("this controller speaks only version {VERSION}")),
            )
            .await);
        }
    };
    // Catch up first, as the agent's last controller may have been ahead of this one.
    let refusal = {
        let state = shared.lock_current().await;
        state
            .fleet
            .reason_to_refuse_agents(&state.goal)
            .map(|cause| refusal_without_code(cause.into()))
            .or_else(|| credentials.revocation())
            .or_else(|| credentials.refusal_for(&node, &state))
    };
    if let Some(refusal) = refusal {
        return Err(refuse(&mut writer, refusal).await);
    }
    send(&mut writer, &line(&Down::Welcome { version: VERSION })).await?;
    let session = {
        let mut queue = std::pin::pin!(CONNECTING.acquire());
        let _permit = loop {
            match tokio::time::timeout(KEEP_ALIVE, &mut queue).await {
                Ok(permit) => break permit,
                Err(_) => send(&mut writer, &line(&Down::KeepAlive)).await?,
            }
        };
        shared.lock_keeping_alive(&mut writer, &line(&Down::KeepAlive)).await?.connect(&node, facts)
    };
    tracing::info!("{node} connected, with release {}", quoted(&release));
    let Err(error) = tokio::select! {
        biased;
        () = authenticator.revocation(&credentials.chain) => Err(Error::Refused("its certificate is revoked".into())),
        ended = send_loop(&mut writer, &session, &credentials, &shared) => ended,
        ended = receive_loop(&mut reader, &session, &shared) => ended,
    };
    shared.lock().await.disconnect(&session, &error.to_string());
    Err(Error::Refused(format!("{node} is away: {error}")))
}

fn refusal_without_code(message: String) -> Refusal {
    (StateCode::Unknown, message)
}

async fn refuse(writer: &mut (impl AsyncWrite + Unpin), (code, message): Refusal) -> Error {
    // The refusal is returned whether or not it could be sent. The pause lets the agent read it before the socket closes.
    if send(writer, &line(&Down::Refusal { code, message: message.clone() })).await.is_ok() {
        tokio::time::sleep(KEEP_ALIVE / 10).await;
    }
    Error::Refused(message)
}

async fn receive_loop(
    reader: &mut Reader<impl AsyncRead + Unpin>,
    session: &Session,
    shared: &SharedState,
) -> Result<Infallible, Error> {
    loop {
        let (message, _) = reader.next().await?;
        shared.lock().await.incoming(session, message);
    }
}

async fn send_loop(
    writer: &mut (impl AsyncWrite + Unpin),
    session: &Session,
    credentials: &Credentials<'_>,
    shared: &SharedState,
) -> Result<Infallible, Error> {
    let (keep_alive, mut keep_alive_at) = (line(&Down::KeepAlive), Instant::now() + KEEP_ALIVE);
    loop {
        let (outgoing, held_until, refusal, is_deleted) = {
            let mut state = shared.lock_keeping_alive(writer, &keep_alive).await?;
            let is_deleted = state.goal.document(&session.node).is_none();
            session.signal.take_interruption();
            let (outgoing, held_until) = (state.outgoing(session), state.sessions.held_until(session));
            (outgoing, held_until, credentials.refusal_for(&session.node, &state), is_deleted)
        };
        // A node that was deleted still learns that its NICs are gone.
        if refusal.is_none() || is_deleted {
            write(writer, outgoing.unwrap_or_default(), session, shared).await?;
        }
        if let Some(refusal) =
            refusal.or_else(|| session.signal.ended.get().cloned().map(refusal_without_code))
        {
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
    shared: &SharedState,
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
                let mut state = shared.lock_keeping_alive(writer, &line(&Down::KeepAlive)).await?;
                chunk.extend(state.urgent_lines(session));
            }
        }
    }
    Ok(send(writer, &chunk).await?)
}
