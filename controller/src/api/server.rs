//! Serves one connection to the REST API: checks who is calling, and hands each request to its handler.

use std::sync::Arc;

use axum::body::Body;
use axum::http::request::Parts;
use axum::http::{HeaderValue, Method, Request, StatusCode, header};
use axum::response::Response;
use hyper::server::conn::http1;
use hyper_util::rt::{TokioIo, TokioTimer};
use southd_channel::{Identity, TlsDir};
use southd_protocol::tree::Location;
use southd_protocol::{Code, limits};
use tokio::net::TcpStream;
use tokio::sync::Semaphore;

use super::call::{Api, CLIENT_REQUEST_ID, Call, REQUEST_ID, Subject};
use super::diagnostics::Diagnostic;
use super::error::ApiError;
use super::reply::{Content, Reply};
use super::route::Route;
use super::{
    apply, backup, diagnostics, egress_reset, lists, monitoring, operations, query, resources, status,
    warnings,
};
use crate::Error;
use crate::authenticator::Authenticator;

/// Limits the reads at once. Each takes a thread while it waits, and one must be left to receive etcd's answer.
static READERS: Semaphore = Semaphore::const_new(16);
/// Limits the writes at once, each of which may also hold a large body in parsed form.
static WRITERS: Semaphore = Semaphore::const_new(8);

pub async fn serve(stream: TcpStream, authenticator: Arc<Authenticator>, api: Arc<Api>) -> Result<(), Error> {
    let tls = TlsDir::read(&authenticator.tls_dir)?;
    let verifier = tls.client_verifier()?;
    let (stream, chain) = authenticator.handshake(stream, tls, verifier).await?;
    let (identity, is_revoked) = (Identity::of(chain.own()), authenticator.is_revoked(&chain));
    let service = hyper::service::service_fn(|request: Request<_>| {
        let (api, identity, (head, body)) = (api.clone(), identity.clone(), request.into_parts());
        async move {
            let answer = match is_revoked {
                true => Err(forbidden("is revoked")),
                false => answer(&api, identity, &head, Body::new(body)).await,
            };
            let response = answer.unwrap_or_else(|error| Reply::from(error).into_response());
            api.count(&head.method, response.status());
            Ok::<_, Error>(with_ids(response, &head))
        }
    });
    let served = async {
        // What fails here is a client that hung up or spoke no HTTP, and it has been told if it could be.
        let _ = http1::Builder::new()
            .timer(TokioTimer::new())
            .serve_connection(TokioIo::new(stream), service)
            .await;
        Ok(())
    };
    if is_revoked || !matches!(identity, Some(Identity::Operator(_))) {
        return authenticator.unauthenticated(served).await;
    }
    tokio::select! {
        served = served => served,
        () = authenticator.revocation(&chain) => Err(Error::Refused("its certificate is revoked".into())),
    }
}

fn forbidden(flaw: &str) -> ApiError {
    let message = format!("the certificate {flaw}; make one with `southd-controller pki issue --operator`");
    ApiError::new(StatusCode::FORBIDDEN, "Forbidden", message)
}

fn with_ids(mut response: Response, request: &Parts) -> Response {
    let headers = response.headers_mut();
    if !headers.contains_key(REQUEST_ID) {
        headers.extend(HeaderValue::try_from(uuid::Uuid::new_v4().to_string()).map(|id| (REQUEST_ID, id)));
    }
    let wish = request.headers.get("x-ms-return-client-request-id");
    if !wish.is_some_and(|wish| wish.as_bytes().eq_ignore_ascii_case(b"false")) {
        headers.extend(request.headers.get(CLIENT_REQUEST_ID).map(|id| (CLIENT_REQUEST_ID, id.clone())));
    }
    response
}

pub(super) async fn answer(
    api: &Api,
    identity: Option<Identity>,
    head: &Parts,
    body: Body,
) -> Result<Response, ApiError> {
    let Some(operator @ Identity::Operator(_)) = &identity else {
        let whose = identity.map_or("names no operator".into(), |identity| format!("is that of {identity}"));
        return Err(forbidden(&whose));
    };
    let route = Route::of(head.uri.path())?;
    let limit =
        if matches!(route, Route::Apply { .. }) { limits::FILE_BYTES } else { limits::RESOURCE_BYTES };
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
    let call = Call::new(api, operator, head, body);
    query::check(head, route.parameters(&head.method), matches!(route, Route::Apply { has_query: true }))?;
    // Reading a large goal and waiting for the disk must not hold up the agents' keep-alives.
    if head.method == Method::GET {
        let _reader = READERS.acquire().await;
        return tokio::task::block_in_place(|| Ok(Reply::from(read(&call, route)?).into_response()));
    }
    let subject = match &route {
        Route::Goal(Location::Resource(address)) => Subject::Resource(address.top.clone()),
        Route::Apply { .. } => Subject::Apply,
        Route::Job(..) => Subject::Backups,
        _ => Subject::Request(call.id.clone()),
    };
    let _subject = api.subjects.lock(subject).await;
    let _writer = WRITERS.acquire().await;
    let mut response =
        tokio::task::block_in_place(|| write(&call, route).map(|reply| operations::respond(&call, reply)))?;
    warnings::add(&mut response, call.warnings.get().map_or(&[], Vec::as_slice));
    Ok(response)
}

fn read(call: &Call<'_>, route: Route) -> Result<Content, ApiError> {
    match route {
        Route::Diagnose(Diagnostic::State) => diagnostics::get(call, Diagnostic::State, None),
        Route::Diagnosed(diagnostic, id) => diagnostics::get(call, diagnostic, id),
        Route::Apply { .. } | Route::Diagnose(_) => Err(unsupported(call)),
        Route::Status => status::get(call),
        Route::Discovery => Ok(monitoring::discovery(&call.state()).into()),
        Route::Statistics => Ok(monitoring::statistics(call).into()),
        Route::Instances(id) => monitoring::instances(call, id),
        Route::Operation(id) => Ok(operations::status(&operations::find(call, &id)?).into()),
        Route::OperationResult(id) => Ok(operations::result(&operations::find(call, &id)?).into()),
        Route::Job(job, id) => backup::get(call, job, &id),
        Route::EgressReset => egress_reset::get(&call.state()),
        Route::Goal(Location::Type(kind)) => lists::of_type(call, kind),
        Route::Goal(Location::Children(parent, list)) => lists::of_children(call, &parent, list),
        Route::Goal(Location::Resource(address)) => resources::get(call, &address),
    }
}

fn write(call: &Call<'_>, route: Route) -> Result<Reply, ApiError> {
    Ok(match (&call.head.method, route) {
        (&Method::POST, Route::Apply { .. }) => apply::post(call),
        (&Method::PUT, Route::EgressReset) => egress_reset::put(call),
        (&Method::PUT, Route::Diagnose(diagnostic)) => diagnostics::put(call, diagnostic),
        (&Method::PUT, Route::Job(job, id)) => backup::put(call, job, &id),
        (&Method::PUT | &Method::PATCH | &Method::DELETE, Route::Goal(Location::Resource(address))) => {
            resources::write(call, &address)
        }
        _ => return Err(unsupported(call)),
    })
}

fn unsupported(call: &Call<'_>) -> ApiError {
    let message = format!("{} is not supported at this path", call.head.method);
    ApiError::new(StatusCode::METHOD_NOT_ALLOWED, Code::OperationNotSupported, message)
}
