//! The plain HTTP listener for metrics and health.

use std::convert::Infallible;
use std::io;
use std::net::{Ipv4Addr, SocketAddr};
use std::str::FromStr;
use std::sync::Arc;
use std::time::Duration;

use hyper::server::conn::http1;
use hyper::{Method, Request, Response, StatusCode, header};
use hyper_util::rt::TokioIo;
use prometheus_client::encoding::prometheus_text::CONTENT_TYPE;
use tokio::net::TcpListener;
use tokio::sync::Semaphore;
use tokio::time::timeout;

use crate::Error;

const CONNECTIONS: usize = 32;
/// How long the daemon has to produce a page. A whole connection may last twice as long.
const ANSWER_TIMEOUT: Duration = Duration::from_secs(8);

/// The pages that the listener serves.
#[derive(Clone, Copy)]
pub enum Page {
    /// `/metrics`, for Prometheus.
    Metrics,
    /// `/healthz`: whether the daemon's main loop is running.
    Health,
    /// `/readyz`: whether the daemon can do its job.
    Readiness,
}

/// The value of `--metrics`: the address to listen on, or none for `off`.
#[derive(Clone, Copy, serde::Deserialize)]
#[serde(try_from = "String")]
pub struct Monitor(Option<SocketAddr>);

impl FromStr for Monitor {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let address = (text != "off").then(|| text.parse()).transpose();
        address.map(Self).map_err(|_| "it is not ADDRESS:PORT or off")
    }
}

impl TryFrom<String> for Monitor {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        text.parse()
    }
}

impl Monitor {
    /// Serves in the background. With no `setting` it listens on `port` of the loopback address, and only
    /// warns if that is taken.
    ///
    /// `read` gives a page, or says why the daemon is not well.
    pub async fn start<F>(
        setting: Option<Self>,
        port: u16,
        read: impl Fn(Page) -> F + Clone + Send + Sync + 'static,
    ) -> Result<(), Error>
    where
        F: Future<Output = Result<String, String>> + Send + 'static,
    {
        let Some(address) = setting.map_or(Some((Ipv4Addr::LOCALHOST, port).into()), |it| it.0) else {
            return Ok(());
        };
        match TcpListener::bind(address).await.map_err(|source: io::Error| Error::Metrics { address, source })
        {
            Ok(listener) => drop(tokio::spawn(accept(listener, read))),
            Err(error) if setting.is_none() => tracing::warn!("{error}"),
            Err(error) => return Err(error),
        }
        Ok(())
    }
}

async fn accept<F>(listener: TcpListener, read: impl Fn(Page) -> F + Clone + Send + Sync + 'static)
where
    F: Future<Output = Result<String, String>> + Send + 'static,
{
    let slots = Arc::new(Semaphore::new(CONNECTIONS));
    while let Ok(slot) = slots.clone().acquire_owned().await {
        let Ok((stream, _)) = listener.accept().await else {
            // Out of descriptors, most likely; some will be freed.
            tokio::time::sleep(Duration::from_millis(100)).await;
            continue;
        };
        let read = read.clone();
        tokio::spawn(async move {
            let service = hyper::service::service_fn(|request| answer(request, &read));
            let served =
                http1::Builder::new().keep_alive(false).serve_connection(TokioIo::new(stream), service);
            // What fails here is a client that hung up or spoke no HTTP.
            let _ = timeout(2 * ANSWER_TIMEOUT, served).await;
            drop(slot);
        });
    }
}

async fn answer<F: Future<Output = Result<String, String>>>(
    request: Request<hyper::body::Incoming>,
    read: &impl Fn(Page) -> F,
) -> Result<Response<String>, Infallible> {
    let page = match request.uri().path() {
        "/metrics" => Some(Page::Metrics),
        "/healthz" => Some(Page::Health),
        "/readyz" => Some(Page::Readiness),
        _ => None,
    };
    let (status, text) = match page {
        None => (StatusCode::NOT_FOUND, "there are /metrics, /healthz and /readyz\n".into()),
        Some(_) if ![Method::GET, Method::HEAD].contains(request.method()) => {
            (StatusCode::METHOD_NOT_ALLOWED, "use GET\n".into())
        }
        Some(page) => match timeout(ANSWER_TIMEOUT, read(page)).await {
            Ok(Ok(text)) => (StatusCode::OK, text),
            Ok(Err(why)) => (StatusCode::SERVICE_UNAVAILABLE, why + "\n"),
            Err(_) => (StatusCode::SERVICE_UNAVAILABLE, format!("it has been busy for {ANSWER_TIMEOUT:?}\n")),
        },
    };
    let mut response = Response::new(text);
    *response.status_mut() = status;
    response.headers_mut().insert(header::CONTENT_TYPE, header::HeaderValue::from_static(CONTENT_TYPE));
    Ok(response)
}
