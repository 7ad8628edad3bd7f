//! The REST API. Paths match in any letter case, so they are taken apart here and not by a router.

mod egress_reset;
mod error;
mod render;
mod resources;

use std::path::Path;
use std::sync::Arc;

use axum::Json;
use axum::body::{Body, Bytes};
use axum::http::{Method, Request, StatusCode, header};
use axum::response::{IntoResponse, Response};
use hyper::server::conn::http1;
use hyper_util::rt::{TokioIo, TokioTimer};
use percent_encoding::percent_decode_str;
use serde::{Deserialize, Serialize};
use southd_channel::{Identity, TlsDir};
use southd_protocol::text::{counted, quoted};
use southd_protocol::{Code, Kind, ReferenceError, ResourceRef, limits, read};
use tokio::net::TcpStream;

use self::error::ApiError;
pub use self::error::{ErrorBody, Reason};
use crate::fabric::Shared;
use crate::{Error, serve};

pub const APPLY: &str = "/southd/v1/apply";
pub const STATUS: &str = "/southd/v1/status";

/// The answer to an `apply`.
#[derive(Serialize, Deserialize)]
pub struct Applied {
    pub revision: u64,
    pub created: Vec<ResourceRef>,
    pub updated: Vec<ResourceRef>,
}

enum Route {
    Apply,
    Status,
    EgressReset,
    List(Kind),
    Resource(ResourceRef),
}

pub async fn serve(stream: TcpStream, tls_dir: Arc<Path>, fabric: Shared) -> Result<(), Error> {
    let tls = TlsDir::read(&tls_dir)?;
    let verifier = tls.client_verifier()?;
    let (stream, certificate) = serve::handshake(stream, tls, verifier).await?;
    let identity = Identity::of(&certificate);
    let service = hyper::service::service_fn(|request: Request<_>| {
        let answer = answer(request.map(Body::new), identity.clone(), fabric.clone());
        async { Ok::<_, Error>(answer.await.into_response()) }
    });
    // What fails here is a client that hung up or spoke no HTTP, and it has been told if it could be.
    let _ =
        http1::Builder::new().timer(TokioTimer::new()).serve_connection(TokioIo::new(stream), service).await;
    Ok(())
}

async fn answer(
    request: Request<Body>,
    identity: Option<Identity>,
    fabric: Shared,
) -> Result<Response, ApiError> {
    let Some(operator @ Identity::Operator(_)) = identity else {
        let whose = identity.map_or("names no operator".into(), |identity| format!("is that of {identity}"));
        let message =
            format!("the certificate {whose}; make one with `southd-controller pki issue --operator`");
        return Err(ApiError::new(StatusCode::FORBIDDEN, "Forbidden", message));
    };
    let (head, body) = request.into_parts();
    let route = route(head.uri.path())?;
    let limit = if matches!(route, Route::Apply) { limits::FILE_BYTES } else { limits::RESOURCE_BYTES };
    let declared = head
        .headers
        .get(header::CONTENT_LENGTH)
        .and_then(|length| length.to_str().ok()?.parse::<usize>().ok());
    let too_large = || {
        let message = format!("the body is cut off, or larger than the limit of {} MiB", limit >> 20);
        ApiError::new(StatusCode::PAYLOAD_TOO_LARGE, Code::InvalidRequestFormat, message)
    };
    if declared > Some(limit) {
        return Err(too_large());
    }
    let body = axum::body::to_bytes(body, limit).await.map_err(|_| too_large())?;
    // Reading a large goal and waiting for the disk must not hold up the agents' keep-alives.
    tokio::task::block_in_place(|| match (&head.method, route) {
        (&Method::POST, Route::Apply) => apply(&fabric, &body, &operator),
        (&Method::GET, Route::Status) => Ok(Json(fabric.blocking_lock().report()).into_response()),
        (&Method::GET, Route::EgressReset) => egress_reset::get(&fabric.blocking_lock()),
        (&Method::PUT, Route::EgressReset) => egress_reset::put(&fabric, &body, &operator),
        (&Method::GET, Route::List(kind)) => Ok(resources::list(&fabric.blocking_lock(), kind)),
        (&Method::GET, Route::Resource(reference)) => resources::get(&fabric.blocking_lock(), &reference),
        (&Method::PUT, Route::Resource(reference)) => {
            resources::put(&fabric, reference, &head.headers, &body, &operator)
        }
        (&Method::DELETE, Route::Resource(reference)) => {
            resources::delete(&fabric, &reference, &head.headers, &operator)
        }
        (method, _) => {
            let message = format!("{method} is not supported at this path");
            Err(ApiError::new(StatusCode::METHOD_NOT_ALLOWED, Code::OperationNotSupported, message))
        }
    })
}

fn route(path: &str) -> Result<Route, ApiError> {
    let not_found =
        |why: &str| ApiError::new(StatusCode::NOT_FOUND, Code::NotFound, format!("{} {why}", quoted(path)));
    let decoded = percent_decode_str(path.trim_end_matches('/'))
        .decode_utf8()
        .map_err(|_| not_found("is not UTF-8"))?;
    let is_version = |word: &str| matches!(word.as_bytes(), [b'v' | b'V', b'1'..=b'4']);
    let rest = match decoded.splitn(4, '/').collect::<Vec<_>>()[..] {
        _ if decoded.eq_ignore_ascii_case(APPLY) => return Ok(Route::Apply),
        _ if decoded.eq_ignore_ascii_case(STATUS) => return Ok(Route::Status),
        ["", root, version, rest] if root.eq_ignore_ascii_case("networking") && is_version(version) => rest,
        _ => return Err(not_found("is not of the form /networking/v1/TYPE/ID, with v1 to v4")),
    };
    if egress_reset::PATHS.iter().any(|path| rest.eq_ignore_ascii_case(path)) {
        return Ok(Route::EgressReset);
    }
    match (rest.parse(), rest.parse()) {
        (Ok(reference), _) => Ok(Route::Resource(reference)),
        (_, Ok(kind)) => Ok(Route::List(kind)),
        (Err(error @ ReferenceError::BadId), _) => Err(ApiError::new(
            StatusCode::BAD_REQUEST,
            Code::InvalidResourceName,
            format!("the resource {error}"),
        )),
        (Err(ReferenceError::Shape), _) => Err(not_found("names no known type of resource")),
        (Err(ReferenceError::Child(parent)), _) => {
            Err(not_found(&format!("is served only as a part of {parent}")))
        }
        (Err(error), _) => Err(not_found(&error.to_string())),
    }
}

fn apply(fabric: &Shared, body: &Bytes, operator: &Identity) -> Result<Response, ApiError> {
    let documents = read::bytes(body, None).into_documents().map_err(ApiError::invalid)?;
    let mut fabric = fabric.blocking_lock();
    let changed = fabric.put(documents, false)?;
    tracing::info!("{operator} applied a change to {}", counted(changed.len(), "resource"));
    let those = |created| {
        changed
            .iter()
            .filter(move |change| change.before.is_none() == created)
            .map(|change| change.reference.clone())
    };
    Ok(Json(Applied {
        revision: fabric.revision(),
        created: those(true).collect(),
        updated: those(false).collect(),
    })
    .into_response())
}
