//! A client of the REST API, with the commands that need only one request each: `get`, `delete` and `status`.

use std::io::{self, Write};
use std::path::PathBuf;
use std::time::Duration;

use axum::body::{Body, Bytes};
use axum::http::{Method, Request, StatusCode, Uri, header};
use hyper_util::rt::TokioIo;
use serde::de::{DeserializeOwned, IgnoredAny};
use serde_json::{Value, json};
use southd_channel::TlsDir;
use southd_daemon::Output;
use southd_protocol::limits;
use southd_protocol::plain_json::PlainValue;
use southd_protocol::text::OneLine;

use crate::Error;
use crate::api::{self, ControllerReport, ErrorBody, Reason};

const REQUEST_TIMEOUT: Duration = Duration::from_secs(120);

#[derive(clap::Args)]
pub struct Client {
    /// The controller's REST API
    #[arg(long, value_name = "URL", env = "SOUTHD_API", default_value = "https://127.0.0.1:8443", value_parser = address)]
    api: String,
    /// An operator's directory from `pki issue`
    #[arg(long, value_name = "DIR", env = "SOUTHD_TLS_DIR", default_value = "/etc/southd/operator")]
    tls_dir: PathBuf,
}

/// The `HOST:PORT` of a URL.
fn address(url: &str) -> Result<String, &'static str> {
    let uri = url.parse::<Uri>().ok().filter(|uri| uri.scheme_str().is_none_or(|scheme| scheme == "https"));
    let address = uri.and_then(|uri| Some(format!("{}:{}", uri.host()?, uri.port_u16().unwrap_or(443))));
    address.ok_or("it is not of the form https://HOST:PORT")
}

impl Client {
    pub(super) async fn fetch(&self, reference: &str) -> Result<Value, Error> {
        let answer = self.call::<PlainValue>(Method::GET, &api::path_of(reference), String::new()).await?;
        Ok(answer.map_err(|reason| self.refused(&reason))?.1.0)
    }

    pub async fn get(&self, reference: &str) -> Result<(), Error> {
        Ok(writeln!(io::stdout(), "{:#}", self.fetch(reference).await?)?)
    }

    /// Deletes resources in order. It prints those that are done, even if a later one fails.
    pub async fn delete(&self, references: &[String], output: Output) -> Result<(), Error> {
        let (mut deleted, mut absent) = (Vec::new(), Vec::new());
        let all = async {
            for reference in references {
                let answer =
                    self.call::<IgnoredAny>(Method::DELETE, &api::path_of(reference), String::new()).await?;
                let (list, outcome) = match answer.map_err(|reason| self.refused(&reason))?.0 {
                    StatusCode::NO_CONTENT => (&mut absent, "was absent"),
                    _ => (&mut deleted, "is deleted"),
                };
                list.push(reference);
                if !output.json {
                    writeln!(io::stdout(), "{} {outcome}", OneLine(reference))?;
                }
            }
            Ok(())
        };
        let outcome = all.await;
        output.print_json(&json!({"deleted": deleted, "absent": absent}))?;
        outcome
    }

    /// Fetches the status of all resources. The outer error is a refusal, and the inner one the lack of an answer.
    pub async fn report(&self) -> Result<Result<ControllerReport, Error>, Error> {
        match self.call(Method::GET, api::STATUS, String::new()).await {
            Ok(answer) => answer.map(|(_, report)| Ok(report)).map_err(|reason| self.refused(&reason)),
            Err(error) => Ok(Err(error)),
        }
    }

    pub(super) fn refused(&self, reason: &Reason) -> Error {
        Error::Refused(format!("https://{} refuses: {}", self.api, OneLine(&reason.message)))
    }

    /// Sends one request. The inner error is the controller's refusal.
    pub(super) async fn call<T: DeserializeOwned>(
        &self,
        method: Method,
        path: &str,
        body: String,
    ) -> Result<Result<(StatusCode, T), Reason>, Error> {
        let failed = |cause: String| Error::Refused(format!("https://{}: {cause}", self.api));
        let stream = TlsDir::read(&self.tls_dir)?
            .connect(&self.api)
            .await
            .map_err(|error| failed(error.to_string()))?;
        let exchange = async {
            let (mut sender, connection) =
                hyper::client::conn::http1::handshake(TokioIo::new(stream)).await?;
            let connection = tokio::spawn(connection);
            let request = Request::builder().method(method).uri(path).header(header::HOST, &self.api);
            let request = request.header(header::CONTENT_TYPE, "application/json").body(Body::from(body))?;
            let (head, body) = match sender.send_request(request).await {
                Ok(response) => response.into_parts(),
                // The request's error may say only that it was cancelled. The connection's says why.
                Err(error) => {
                    drop(sender);
                    return Err(connection.await?.err().unwrap_or(error).into());
                }
            };
            let body = axum::body::to_bytes(Body::new(body), limits::TRANSACTION_BYTES).await?;
            Ok::<(StatusCode, Bytes), Box<dyn std::error::Error>>((head.status, body))
        };
        let answer = tokio::time::timeout(REQUEST_TIMEOUT, exchange)
            .await
            .map_err(|_| failed(format!("no answer in {REQUEST_TIMEOUT:?}")))?;
        let (status, body) = answer.map_err(|error| {
            // A refused certificate shows only once the request is under way.
            let mut causes = std::iter::successors(Some(&*error), |error| error.source());
            failed(
                causes
                    .find_map(|cause| cause.downcast_ref())
                    .map_or(error.to_string(), |cause| southd_channel::explain(cause).1),
            )
        })?;
        let parsed = match status.is_success() {
            true if body.is_empty() => serde_json::from_str("null").map(|nothing| Ok((status, nothing))),
            true => serde_json::from_slice(&body).map(|parsed| Ok((status, parsed))),
            false => serde_json::from_slice(&body).map(|body: ErrorBody| Err(body.error)),
        };
        parsed.map_err(|error| failed(format!("its answer, {status}, is not a southd controller's: {error}")))
    }
}
