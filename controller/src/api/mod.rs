//! The REST API: who may call it, and which part answers.

mod apply;
mod backup;
mod check_request;
mod diagnostics;
mod egress_reset;
mod error;
#[cfg(feature = "fuzzing")]
pub mod fuzzing;
mod lists;
mod monitoring;
mod operations;
mod query;
mod render;
mod reply;
mod resources;
mod route;
mod status;
mod warnings;

use std::collections::BTreeMap;
use std::sync::OnceLock;
use std::sync::{Arc, PoisonError};
use std::time::Instant;

use axum::body::{Body, Bytes};
use axum::http::request::Parts;
use axum::http::{HeaderValue, Method, Request, StatusCode, header};
use axum::response::Response;
use hyper::server::conn::http1;
use hyper_util::rt::{TokioIo, TokioTimer};
use serde_json::{Value, json};
use southd_channel::{Identity, TlsDir};
use southd_daemon::Metrics;
use southd_protocol::tree::Location;
use southd_protocol::{Code, ResourceRef, edit, limits, read};
use tokio::net::TcpStream;
use tokio::sync::{Mutex, MutexGuard, Semaphore};

pub use self::apply::Applied;
use self::diagnostics::Diagnostic;
use self::error::ApiError;
pub use self::error::{ErrorBody, Reason};
use self::reply::{Content, Reply};
use self::route::Route;
pub use self::route::{APPLY, RECONCILE, STATUS, path_of};
pub use self::status::ControllerReport;
use crate::Error;
use crate::fabric::{Fabric, Shared};
use crate::gate::Gate;
use crate::store::{Backups, Key, wait_for};
use crate::turns::Turns;

const CLIENT_REQUEST_ID: &str = "x-ms-client-request-id";
const REQUEST_ID: &str = "x-ms-request-id";
/// Each read takes a thread while it waits. With all threads taken, none would be left to hear etcd's answer.
static READERS: Semaphore = Semaphore::const_new(16);
/// The same for writes, each of which may also hold a large body in parsed form.
static WRITERS: Semaphore = Semaphore::const_new(8);

/// What a write is about.
#[derive(PartialEq, Eq, Hash)]
enum Subject {
    Resource(ResourceRef),
    Apply,
    Backups,
    Request(String),
}

pub struct Api {
    fabric: Shared,
    key: Key,
    backups: Option<Backups>,
    /// Writes to one subject are prepared in turn. So none is prepared in vain, and a retry never runs beside its original.
    subjects: Turns<Subject>,
    /// Prepared writes wait here, so that agents do not queue behind them all.
    writer: Mutex<()>,
    /// How many have been answered, by whether they were reads and by their status.
    requests: std::sync::Mutex<BTreeMap<(bool, u16), u64>>,
}

/// One request of an operator.
pub struct Call<'a> {
    api: &'a Api,
    operator: &'a Identity,
    head: &'a Parts,
    body: Bytes,
    /// A retry has the same.
    id: String,
    arrived: Instant,
    /// What its answer warns of.
    warnings: OnceLock<Vec<String>>,
}

impl Api {
    pub fn new(fabric: Shared, key: Key, backups: Option<Backups>) -> Self {
        Self {
            fabric,
            key,
            backups,
            subjects: Turns::new(),
            writer: Mutex::default(),
            requests: Default::default(),
        }
    }

    fn count(&self, method: &Method, status: StatusCode) {
        let mut requests = self.requests.lock().unwrap_or_else(PoisonError::into_inner);
        *requests.entry((method == Method::GET, status.as_u16())).or_default() += 1;
    }

    pub fn add_metrics(&self, metrics: &mut Metrics) {
        for ((is_read, code), count) in self.requests.lock().unwrap_or_else(PoisonError::into_inner).iter() {
            let kind = if *is_read { "read" } else { "write" };
            metrics.counter(
                "southd_controller_requests",
                "Answers of the REST API.",
                &[("kind", &kind), ("code", code)],
                *count,
            );
        }
    }
}

pub async fn serve(stream: TcpStream, gate: Arc<Gate>, api: Arc<Api>) -> Result<(), Error> {
    let tls = TlsDir::read(&gate.tls_dir)?;
    let verifier = tls.client_verifier()?;
    let (stream, chain) = gate.handshake(stream, tls, verifier).await?;
    let (identity, is_revoked) = (Identity::of(chain.own()), gate.is_revoked(&chain));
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
        return gate.in_crowd(served).await;
    }
    tokio::select! {
        served = served => served,
        () = gate.revocation(&chain) => Err(Error::Refused("its certificate is revoked".into())),
    }
}

fn forbidden(flaw: &str) -> ApiError {
    let message = format!("the certificate {flaw}; make one with `southd-controller pki issue --operator`");
    ApiError::new(StatusCode::FORBIDDEN, "Forbidden", message)
}

fn with_ids(mut response: Response, request: &Parts) -> Response {
    let headers = response.headers_mut();
    if !headers.contains_key(REQUEST_ID) {
        headers
            .extend(HeaderValue::try_from(uuid::Uuid::new_v4().to_string()).map(|id| (name(REQUEST_ID), id)));
    }
    let wish = request.headers.get("x-ms-return-client-request-id");
    if !wish.is_some_and(|wish| wish.as_bytes().eq_ignore_ascii_case(b"false")) {
        headers
            .extend(request.headers.get(CLIENT_REQUEST_ID).map(|id| (name(CLIENT_REQUEST_ID), id.clone())));
    }
    response
}

fn name(header: &'static str) -> header::HeaderName {
    header::HeaderName::from_static(header)
}

async fn answer(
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
    let id = operations::id_of(&api.key, operator, head, &body);
    let call = Call { api, operator, head, body, id, arrived: Instant::now(), warnings: OnceLock::new() };
    call.check_query(&route)?;
    // Reading a large goal and waiting for the disk must not hold up the agents' keep-alives.
    if head.method == Method::GET {
        let _reader = READERS.acquire().await;
        return tokio::task::block_in_place(|| Ok(Reply::from(call.read(route)?).into_response()));
    }
    let subject = match &route {
        Route::Goal(Location::Resource(address)) => Subject::Resource(address.top.clone()),
        Route::Apply { .. } => Subject::Apply,
        Route::Job(..) => Subject::Backups,
        _ => Subject::Request(call.id.clone()),
    };
    let _turn = api.subjects.take(subject).await;
    let _writer = WRITERS.acquire().await;
    let mut response =
        tokio::task::block_in_place(|| call.write(route).map(|reply| call.with_operation(reply)))?;
    warnings::add(&mut response, call.warnings.get().map_or(&[], Vec::as_slice));
    Ok(response)
}

fn member<'a>(value: &'a Value, name: &str) -> Option<&'a Value> {
    edit::member(value.as_object()?, name)
}

impl Call<'_> {
    fn read(&self, route: Route) -> Result<Content, ApiError> {
        match route {
            Route::Diagnose(Diagnostic::State) => diagnostics::get(self, Diagnostic::State, None),
            Route::Diagnosed(diagnostic, id) => diagnostics::get(self, diagnostic, id),
            Route::Apply { .. } | Route::Diagnose(_) => Err(self.unsupported()),
            Route::Status => status::get(self),
            Route::Discovery => Ok(monitoring::discovery(&self.fabric()).into()),
            Route::Statistics => Ok(monitoring::statistics(self).into()),
            Route::Instances(id) => monitoring::instances(self, id),
            Route::Operation(id) => Ok(operations::status(&operations::find(self, &id)?).into()),
            Route::OperationResult(id) => Ok(operations::result(&operations::find(self, &id)?).into()),
            Route::Job(job, id) => backup::get(self, job, &id),
            Route::EgressReset => egress_reset::get(&self.fabric()),
            Route::Goal(Location::Type(kind)) => lists::of_type(self, kind),
            Route::Goal(Location::Children(parent, list)) => lists::of_children(self, &parent, list),
            Route::Goal(Location::Resource(address)) => resources::get(self, &address),
        }
    }

    fn write(&self, route: Route) -> Result<Reply, ApiError> {
        Ok(match (&self.head.method, route) {
            (&Method::POST, Route::Apply { .. }) => apply::post(self),
            (&Method::PUT, Route::EgressReset) => egress_reset::put(self),
            (&Method::PUT, Route::Diagnose(diagnostic)) => diagnostics::put(self, diagnostic),
            (&Method::PUT, Route::Job(job, id)) => backup::put(self, job, &id),
            (&Method::PUT | &Method::PATCH | &Method::DELETE, Route::Goal(Location::Resource(address))) => {
                resources::write(self, &address)
            }
            _ => return Err(self.unsupported()),
        })
    }

    fn unsupported(&self) -> ApiError {
        let message = format!("{} is not supported at this path", self.head.method);
        ApiError::new(StatusCode::METHOD_NOT_ALLOWED, Code::OperationNotSupported, message)
    }

    fn fabric(&self) -> MutexGuard<'_, Fabric> {
        wait_for(self.api.fabric.current())
    }

    fn json(&self) -> Result<Value, ApiError> {
        read::json(&self.body).map_err(|problem| ApiError::invalid(vec![problem]))
    }

    /// `https://HOST`, as the client knows this controller.
    fn origin(&self) -> String {
        let host = self.head.headers.get(header::HOST).and_then(|host| host.to_str().ok());
        let host = host.and_then(|host| host.parse::<axum::http::uri::Authority>().ok());
        host.map(|host| format!("https://{host}")).unwrap_or_default()
    }
}

/// What the resources that are only reported have in common.
fn envelope(kind: &str, id: &str, mut properties: Value) -> Value {
    properties["provisioningState"] = json!("Succeeded");
    json!({"resourceRef": format!("/{kind}/{id}"), "resourceId": id, "properties": properties})
}
