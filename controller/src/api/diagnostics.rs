//! `diagnostics` (section 3.1.5.22). A PUT starts the work, and its result is kept among the operations.

use std::cell::Cell;
use std::time::Duration;

use axum::http::StatusCode;
use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use jiff::Timestamp;
use serde_json::{Value, json};
use southd_protocol::text::quoted;
use southd_protocol::{Code, Id, edit, size, status};
use tokio::sync::Semaphore;

use super::call::Call;
use super::check_request::CheckRequest;
use super::error::ApiError;
use super::reply::{Content, Reply};
use super::{lists, operations};
use crate::diagnostics::{balancing, summary};
use crate::shared::SharedState;
use crate::state::{ControllerState, Operation};

const AT_ONCE: usize = 16;
static RUNNING: Semaphore = Semaphore::const_new(AT_ONCE);
const RESULT_BYTES: usize = 8 << 20;
/// A diagnostic that is still in progress after this long has lost its controller.
const LONGEST: Duration = Duration::from_secs(120);
const STATE: &str = "NetworkControllerState";

#[derive(Clone, Copy, PartialEq)]
pub enum Diagnostic {
    Connectivity,
    Balancing,
    State,
}

impl Diagnostic {
    /// The type of its results.
    fn results(self) -> &'static str {
        match self {
            Self::Connectivity => "diagnostics/connectivityCheckResults",
            Self::Balancing => "diagnostics/slbStateResults",
            Self::State => "networkControllerState",
        }
    }

    fn key(self, id: &str) -> String {
        format!("{}/{}", self.results(), id.to_lowercase())
    }

    /// The properties that say how its work stands.
    fn progress(self, status: &str, why: &str) -> Value {
        match self {
            Self::Connectivity => {
                json!({"result": {"status": status, "roundTripTimeMSec": 0, "errorMessage": why, "nodeOutput": []}})
            }
            _ => json!({"status": status, "errorMessage": why}),
        }
    }

    fn shown(self, operation: &Operation) -> Option<Value> {
        let mut shown = operation.body()?;
        if operation.status == StatusCode::ACCEPTED && operation.age() > LONGEST {
            edit::merge(
                edit::slot(&mut shown, &["properties"]),
                &self.progress("Failure", "its controller stopped meanwhile"),
            );
            *edit::slot(&mut shown, &["properties", "provisioningState"]) = "Failed".into();
        }
        Some(shown)
    }
}

pub fn get(call: &Call<'_>, diagnostic: Diagnostic, id: Option<Id>) -> Result<Content, ApiError> {
    let id = id.map(|id| id.as_str().to_owned());
    let Some(id) = id.or((diagnostic == Diagnostic::State).then(|| STATE.into())) else {
        let (state, prefix) = (call.state(), diagnostic.key(""));
        let all = state.operations.under(&prefix).filter(|(_, it)| it.bytes() > 0);
        let all: Vec<_> = all.filter_map(|(id, it)| Some((id.parse().ok()?, it.clone()))).collect();
        drop(state);
        return lists::paged(call, all, |_, it| diagnostic.shown(&it).unwrap_or_default());
    };
    let found = call.stored_answer(&diagnostic.key(&id)).and_then(|it| diagnostic.shown(&it));
    found.map(Content::from).ok_or_else(|| ApiError::missing(format_args!("result {}", quoted(&id))))
}

fn resource(call: &Call<'_>, kind: &str, id: &str, properties: Value) -> Value {
    let etag = format!("W/\"{}\"", call.id);
    json!({"resourceRef": format!("/{kind}/{id}"), "resourceId": id, "etag": etag, "instanceId": call.id, "properties": properties})
}

/// The answer to the PUT, and the first version of the result.
fn begin(call: &Call<'_>, diagnostic: Diagnostic, mut properties: Value) -> (Value, Value) {
    let (time, results) = (Timestamp::now(), diagnostic.results());
    let (action, link) = match diagnostic {
        Diagnostic::Connectivity => ("diagnostics/ConnectivityCheck", "connectivityCheckResult"),
        Diagnostic::Balancing => ("diagnostics/slbState", "slbStateResult"),
        Diagnostic::State => {
            let stamp = time.strftime("%m%d%Y%H%M%S%3f").to_string();
            let shown = resource(
                call,
                results,
                STATE,
                json!({"provisioningState": "Updating", "lastQueryTimeStamp": stamp}),
            );
            return (shown.clone(), shown);
        }
    };
    let started =
        json!({"provisioningState": "Updating", "operationId": call.id, "submitTime": status::time(time)});
    edit::merge(&mut properties, &started);
    let mut result = resource(call, results, &call.id, properties.clone());
    edit::merge(&mut result["properties"], &diagnostic.progress("InProgress", ""));
    properties[link] = json!({"resourceRef": result["resourceRef"]});
    (resource(call, action, "Action", properties), result)
}

pub fn put(call: &Call<'_>, diagnostic: Diagnostic) -> Reply {
    let Ok(slot) = RUNNING.try_acquire() else {
        let message = format!("{AT_ONCE} diagnostics are under way; try again when one has ended");
        return ApiError::new(StatusCode::SERVICE_UNAVAILABLE, Code::ServiceUnavailable, message).into();
    };
    let key = diagnostic.key(if diagnostic == Diagnostic::State { STATE } else { &call.id });
    let (shared, begun) = (&call.api.shared, Cell::new(None));
    let request = (diagnostic == Diagnostic::Connectivity).then(|| CheckRequest::read(&call.json()?));
    let act = |state: &mut ControllerState| {
        let (properties, work): (_, BoxFuture<'static, Value>) = match &request {
            Some(request) => {
                let request = request.as_ref().map_err(Clone::clone)?;
                let run = request.check(&state.goal)?.run(shared.clone());
                (request.repeated.clone(), run.map(|result| json!({"result": result})).boxed())
            }
            None if diagnostic == Diagnostic::Balancing => {
                (json!({}), balancing::run(shared.clone()).boxed())
            }
            None => (json!({}), summary::run(shared.clone()).boxed()),
        };
        let (answer, result) = begin(call, diagnostic, properties);
        state.operations.note(&call.id, Operation::new(StatusCode::OK.as_u16(), Some(&answer)));
        state.operations.note(&key, Operation::new(StatusCode::ACCEPTED.as_u16(), Some(&result)));
        let stored = state.save_operations();
        state.operations.retract(&key);
        stored?;
        begun.set(Some((result, work)));
        Ok(Reply(StatusCode::OK, answer.into()))
    };
    let reply = operations::perform(call, act, |_| None);
    if let Some((result, work)) = begun.take() {
        let finished = finish(shared.clone(), diagnostic, key, result, work);
        tokio::spawn(finished.map(move |()| drop(slot)));
    }
    reply
}

/// Waits for the work, and records its result. This controller serves that at once, and stores it within a second.
async fn finish(
    shared: SharedState,
    diagnostic: Diagnostic,
    key: String,
    mut result: Value,
    work: BoxFuture<'static, Value>,
) {
    let mut found = work.await;
    if size::bytes(&found) > RESULT_BYTES {
        found = diagnostic
            .progress("Failure", &format!("it is larger than the limit of {} MiB", RESULT_BYTES >> 20));
    }
    found["provisioningState"] = "Succeeded".into();
    edit::merge(&mut result["properties"], &found);
    let operation = Operation::new(StatusCode::OK.as_u16(), Some(&result));
    shared.lock().await.operations.note(&key, operation);
}
