//! Carries out a write once, however often it is sent (section 1.3.1.2), and serves `operations` and `operationResults`.

use std::time::Duration;

use axum::http::{HeaderName, HeaderValue, StatusCode};
use axum::response::Response;
use serde_json::{Value, json};
use southd_protocol::{Code, Id};

use super::call::{CLIENT_REQUEST_ID, Call, REQUEST_ID};
use super::error::ApiError;
use super::reply::{Content, Reply};
use crate::state::{ControllerState, Operation};
use crate::store::wait_for;

/// How long a write waits for etcd, or for the write lock there. The lock of a controller that has died lasts 5 s.
const WRITE_TIMEOUT: Duration = Duration::from_secs(10);
/// The longest answer that is stored. After a longer one, a retry shows the resource as it is by then.
const ANSWER_BYTES: usize = 256 << 10;

fn answered(status: StatusCode, body: Option<&Value>) -> Operation {
    let whole = Operation::new(status.as_u16(), body);
    if whole.bytes() <= ANSWER_BYTES { whole } else { Operation::new(status.as_u16(), None) }
}

fn status_of(operation: &Operation) -> StatusCode {
    StatusCode::from_u16(operation.status).unwrap_or(StatusCode::OK)
}

/// Carries out a write under the lock. It runs `act` again if another controller has written first.
///
/// A request that has already been carried out gets its stored answer, or that of `recall` if none was stored.
pub fn perform(
    call: &Call<'_>,
    act: impl Fn(&mut ControllerState) -> Result<Reply, ApiError>,
    recall: impl Fn(&ControllerState) -> Option<Content>,
) -> Reply {
    let mut pause = Duration::ZERO;
    let writer = wait_for(call.api.writer.lock());
    let mut state = call.api.shared.blocking_lock();
    let mut reply = loop {
        if let Some(done) = state.operations.get(&call.id) {
            let status = status_of(done);
            match done.body() {
                Some(body) => break Reply(status, body.into()),
                None if status.is_success() => {
                    break Reply(status, recall(&state).unwrap_or(Content::Nothing));
                }
                None => {}
            }
        }
        let reply = attempt(call, &mut state, &act);
        let has_write_lock = state.goal.has_write_lock();
        if reply.0 != StatusCode::SERVICE_UNAVAILABLE
            || (call.arrived.elapsed() > WRITE_TIMEOUT && !has_write_lock)
        {
            break reply;
        }
        if !has_write_lock {
            drop(state);
            pause = (pause + Duration::from_millis(2)).min(WRITE_TIMEOUT / 100);
            std::thread::sleep(pause);
            state = call.api.shared.blocking_lock();
        }
        if let Err(error) = state.catch_up().map_err(ApiError::from)
            && error.0 != StatusCode::SERVICE_UNAVAILABLE
        {
            break error.into();
        }
    };
    state.goal.release_write_lock();
    let lacks_body = state.operations.get(&call.id).is_some_and(|done| done.bytes() == 0);
    drop((state, writer));
    // The answer's body was not known when the change was stored, so it is stored with the next write.
    if lacks_body && call.head.headers.contains_key(CLIENT_REQUEST_ID) {
        let whole = answered(reply.0, reply.json());
        if whole.bytes() > 0 {
            call.api.shared.blocking_lock().operations.note(&call.id, whole);
        }
    }
    reply
}

/// Runs `act` once. Even a refusal is stored: in a fleet, that write proves that it was based on the latest goal.
fn attempt(
    call: &Call<'_>,
    state: &mut ControllerState,
    act: impl Fn(&mut ControllerState) -> Result<Reply, ApiError>,
) -> Reply {
    expect_status(call, state, StatusCode::OK);
    let mut reply = act(state).unwrap_or_else(Reply::from);
    if !state.operations.retract(&call.id) || reply.0.is_server_error() {
        return reply;
    }
    let status = reply.0;
    let error = if status.is_success() { None } else { reply.json() };
    state.operations.note(&call.id, answered(status, error));
    let saved = state.save_operations().map_err(ApiError::from);
    state.operations.retract(&call.id);
    // A store that is full or broken does not change an answer that needed no write.
    saved.err().filter(|error| error.0 == StatusCode::SERVICE_UNAVAILABLE).map_or(reply, Reply::from)
}

/// Sets the HTTP status that will be stored together with the next change.
pub fn expect_status(call: &Call<'_>, state: &mut ControllerState, status: StatusCode) {
    state.operations.note(&call.id, answered(status, None));
}

/// The HTTP response to a write, with the headers that lead to its operation.
pub fn respond(call: &Call<'_>, reply: Reply) -> Response {
    let mut headers = vec![(REQUEST_ID, call.id.clone())];
    if !reply.0.is_server_error() {
        let url = format!("{}/networking/v1/operations/{}", call.origin(), call.id);
        headers.push((HeaderName::from_static("azure-asyncoperation"), url));
    }
    let mut response = reply.into_response();
    let headers =
        headers.into_iter().filter_map(|(key, text)| Some((key, HeaderValue::try_from(text).ok()?)));
    response.headers_mut().extend(headers);
    response
}

pub fn find(call: &Call<'_>, id: &Id) -> Result<Operation, ApiError> {
    call.stored_answer(&id.folded()).ok_or_else(|| ApiError::missing(format_args!("operation {id}")))
}

/// The body of `operations/ID`.
pub fn status(operation: &Operation) -> Value {
    if status_of(operation).is_success() {
        return json!({"status": "Succeeded"});
    }
    let lost = || ApiError::bad(Code::BadRequest, "its errors were too many to keep".into()).body();
    json!({"status": "Failed", "error": operation.body().unwrap_or_else(lost)["error"]})
}

/// The body of `operationResults/ID`: the same, merged into the operation's own answer if that was stored.
pub fn result(operation: &Operation) -> Value {
    let mut result = operation.body().unwrap_or_default();
    southd_protocol::edit::merge(&mut result, &status(operation));
    result
}
