//! Carries out a write once, however often it is sent (section 1.3.1.2), and serves `operations` and `operationResults`.

use std::time::Duration;

use axum::http::request::Parts;
use axum::http::{HeaderValue, StatusCode};
use axum::response::Response;
use serde_json::{Value, json};
use southd_channel::Identity;
use southd_protocol::{Code, Id};
use uuid::Uuid;

use super::{ApiError, CLIENT_REQUEST_ID, Call, Content, REQUEST_ID, Reply, name};
use crate::fabric::{Fabric, Operation};
use crate::store::{Key, wait_for};

/// How long a write waits for etcd, or for its turn. The turn of a controller that has died lasts 5 s.
const PATIENCE: Duration = Duration::from_secs(10);
/// A longer answer is not kept, and a retry shows the resource as it is then.
const ANSWER_BYTES: usize = 256 << 10;

/// A client that uses one identifier for different requests still has each carried out.
pub fn id_of(key: &Key, operator: &Identity, head: &Parts, body: &[u8]) -> String {
    let Some(given) = head.headers.get(CLIENT_REQUEST_ID).filter(|id| !id.is_empty()) else {
        return Uuid::new_v4().to_string();
    };
    let [who, target] = [operator.uri(), format!("{} {}", head.method, head.uri)];
    let digest = key.digest(&[b"request", who.as_bytes(), given.as_bytes(), target.as_bytes(), body]);
    Uuid::from_bytes(digest.as_ref().first_chunk().copied().unwrap_or_default()).to_string()
}

fn answered(status: StatusCode, body: Option<&Value>) -> Operation {
    let whole = Operation::new(status.as_u16(), body);
    if whole.bytes() <= ANSWER_BYTES { whole } else { Operation::new(status.as_u16(), None) }
}

fn status_of(operation: &Operation) -> StatusCode {
    StatusCode::from_u16(operation.status).unwrap_or(StatusCode::OK)
}

impl Call<'_> {
    /// Runs `act` until the store takes what it writes. `recall` stands in for an answer that was not kept.
    pub fn perform(
        &self,
        act: impl Fn(&mut Fabric) -> Result<Reply, ApiError>,
        recall: impl Fn(&Fabric) -> Option<Content>,
    ) -> Reply {
        let mut pause = Duration::ZERO;
        let writer = wait_for(self.api.writer.lock());
        let mut fabric = self.api.fabric.blocking_lock();
        let mut reply = loop {
            if let Some(done) = fabric.operations.get(&self.id) {
                let status = status_of(done);
                match done.body() {
                    Some(body) => break Reply(status, body.into()),
                    None if status.is_success() => {
                        break Reply(status, recall(&fabric).unwrap_or(Content::Nothing));
                    }
                    None => {}
                }
            }
            let reply = self.attempt(&mut fabric, &act);
            let has_turn = fabric.has_turn();
            if reply.0 != StatusCode::SERVICE_UNAVAILABLE || (self.arrived.elapsed() > PATIENCE && !has_turn)
            {
                break reply;
            }
            if !has_turn {
                drop(fabric);
                pause = (pause + Duration::from_millis(2)).min(PATIENCE / 100);
                std::thread::sleep(pause);
                fabric = self.api.fabric.blocking_lock();
            }
            if let Err(error) = fabric.catch_up().map_err(ApiError::from)
                && error.0 != StatusCode::SERVICE_UNAVAILABLE
            {
                break error.into();
            }
        };
        fabric.yield_turn();
        let lacks_body = fabric.operations.get(&self.id).is_some_and(|done| done.bytes() == 0);
        drop((fabric, writer));
        // It was not known when the change was stored, and goes with the next write.
        if lacks_body && self.head.headers.contains_key(CLIENT_REQUEST_ID) {
            let whole = answered(reply.0, reply.json());
            if whole.bytes() > 0 {
                self.api.fabric.blocking_lock().operations.note(&self.id, whole);
            }
        }
        reply
    }

    /// Even a refusal is stored. In a fleet, that also shows that it was judged against the latest goal.
    fn attempt(&self, fabric: &mut Fabric, act: impl Fn(&mut Fabric) -> Result<Reply, ApiError>) -> Reply {
        self.expect(fabric, StatusCode::OK);
        let mut reply = act(fabric).unwrap_or_else(Reply::from);
        if !fabric.operations.retract(&self.id) || reply.0.is_server_error() {
            return reply;
        }
        let status = reply.0;
        let error = if status.is_success() { None } else { reply.json() };
        fabric.operations.note(&self.id, answered(status, error));
        let saved = fabric.save_operations().map_err(ApiError::from);
        fabric.operations.retract(&self.id);
        // A store that is full or broken does not change an answer that needed no write.
        saved.err().filter(|error| error.0 == StatusCode::SERVICE_UNAVAILABLE).map_or(reply, Reply::from)
    }

    /// A copy, so that it is parsed while the fabric is free.
    pub fn stored_answer(&self, key: &str) -> Option<Operation> {
        self.fabric().operations.get(key).cloned()
    }

    /// Says which status is stored with the change that follows.
    pub fn expect(&self, fabric: &mut Fabric, status: StatusCode) {
        fabric.operations.note(&self.id, answered(status, None));
    }

    pub fn with_operation(&self, reply: Reply) -> Response {
        let mut headers = vec![(REQUEST_ID, self.id.clone())];
        if !reply.0.is_server_error() {
            let url = format!("{}/networking/v1/operations/{}", self.origin(), self.id);
            headers.push(("azure-asyncoperation", url));
        }
        let mut response = reply.into_response();
        let headers = headers
            .into_iter()
            .filter_map(|(key, text)| Some((name(key), HeaderValue::try_from(text).ok()?)));
        response.headers_mut().extend(headers);
        response
    }
}

pub fn find(call: &Call<'_>, id: &Id) -> Result<Operation, ApiError> {
    call.stored_answer(&id.folded()).ok_or_else(|| ApiError::missing(format_args!("operation {id}")))
}

pub fn status(operation: &Operation) -> Value {
    if status_of(operation).is_success() {
        return json!({"status": "Succeeded"});
    }
    let lost = || ApiError::bad(Code::BadRequest, "its errors were too many to keep".into()).body();
    json!({"status": "Failed", "error": operation.body().unwrap_or_else(lost)["error"]})
}

/// The same, within the operation's own answer if that was kept.
pub fn result(operation: &Operation) -> Value {
    let mut result = operation.body().unwrap_or_default();
    southd_protocol::edit::merge(&mut result, &status(operation));
    result
}
