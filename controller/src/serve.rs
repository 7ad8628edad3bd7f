//! `southd-controller run`: the two listeners.

use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use rustls::server::danger::ClientCertVerifier;
use southd_channel::TlsDir;
use southd_protocol::channel::SILENCE;
use tokio::net::{TcpListener, TcpStream};
use tokio::signal::unix::{SignalKind, signal};
use tokio_rustls::TlsAcceptor;
use tokio_rustls::server::TlsStream;

use crate::fabric::{Fabric, Shared};
use crate::{Error, api, channel};

#[derive(clap::Args)]
pub struct Settings {
    /// The directory of `pki init`
    #[arg(long, value_name = "DIR")]
    tls_dir: PathBuf,
    /// Where the store is kept
    #[arg(long, value_name = "DIR")]
    state_dir: PathBuf,
    /// Where agents connect
    #[arg(long, value_name = "ADDR:PORT", default_value = "127.0.0.1:7640")]
    listen: SocketAddr,
    /// Where the REST API is served
    #[arg(long, value_name = "ADDR:PORT", default_value = "127.0.0.1:8443")]
    api: SocketAddr,
    /// Give the store a new identity, so that agents follow it after it was restored from a copy
    #[arg(long)]
    restored: bool,
}

pub async fn run(settings: Settings) -> Result<(), Error> {
    tracing_subscriber::fmt()
        .with_writer(std::io::stderr)
        .with_target(false)
        .log_internal_errors(false)
        .init();
    let tls = TlsDir::read(&settings.tls_dir)?;
    if let Some(identity) = tls.identity() {
        return Err(Error::Refused(format!(
            "--tls-dir is that of {identity}; give the directory of `pki init`"
        )));
    }
    let verifier = tls.client_verifier()?;
    tls.server(verifier)?;
    let fabric = Shared::new(Fabric::open(&settings.state_dir, settings.restored)?);
    let (mut terminate, mut interrupt) = (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
    let (agents, operators) = (bind(settings.listen).await?, bind(settings.api).await?);
    tracing::info!(
        "agents connect to {}, and the API is at https://{}",
        agents.local_addr()?,
        operators.local_addr()?
    );

    let tls_dir: Arc<Path> = settings.tls_dir.into();
    let ticks = async {
        loop {
            tokio::time::sleep(Duration::from_secs(1)).await;
            fabric.lock().await.tick();
        }
    };
    tokio::select! {
        () = accept(agents, |stream| channel::serve(stream, tls_dir.clone(), fabric.clone())) => {}
        () = accept(operators, |stream| api::serve(stream, tls_dir.clone(), fabric.clone())) => {}
        () = ticks => {}
        _ = terminate.recv() => {}
        _ = interrupt.recv() => {}
    }
    Ok(())
}

async fn bind(address: SocketAddr) -> Result<TcpListener, Error> {
    TcpListener::bind(address)
        .await
        .map_err(|error| Error::Refused(format!("cannot listen on {address}: {error}")))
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

/// Gives the stream, and the certificate whose key the client has proved that it holds.
pub async fn handshake(
    stream: TcpStream,
    tls: TlsDir<'_>,
    verifier: Arc<dyn ClientCertVerifier>,
) -> Result<(TlsStream<TcpStream>, Vec<u8>), southd_channel::Error> {
    stream.set_nodelay(true)?;
    let accepted = TlsAcceptor::from(Arc::new(tls.server(verifier)?)).accept(stream).into_fallible();
    let stream =
        match tokio::time::timeout(SILENCE, accepted).await.map_err(|_| southd_channel::Error::Silent)? {
            Ok(stream) => stream,
            Err((error, stream)) => {
                linger(stream).await;
                return Err(error.into());
            }
        };
    let certificate = stream.get_ref().1.peer_certificates().and_then(<[_]>::first).map(|der| der.to_vec());
    Ok((stream, certificate.unwrap_or_default()))
}

/// Closing with input unread sends a reset, which could cost the peer the reason that it was just given.
async fn linger(mut stream: impl tokio::io::AsyncRead + Unpin) {
    let _ =
        tokio::time::timeout(Duration::from_secs(1), tokio::io::copy(&mut stream, &mut tokio::io::sink()))
            .await;
}
