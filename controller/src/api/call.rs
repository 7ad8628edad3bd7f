//! One request to the REST API as a handler sees it, and the state that all requests share.

use std::collections::BTreeMap;
use std::sync::{OnceLock, PoisonError};
use std::time::Instant;

use axum::body::Bytes;
use axum::http::request::Parts;
use axum::http::{HeaderName, Method, StatusCode, header};
use serde_json::Value;
use southd_channel::Identity;
use southd_daemon::Metrics;
use southd_protocol::{ResourceRef, read};
use tokio::sync::{Mutex, MutexGuard};
use uuid::Uuid;

use super::error::ApiError;
use super::query;
use crate::keyed_mutex::KeyedMutex;
use crate::shared::SharedState;
use crate::state::{ControllerState, Operation};
use crate::store::{Backups, Key, wait_for};

pub const CLIENT_REQUEST_ID: HeaderName = HeaderName::from_static("x-ms-client-request-id");
pub const REQUEST_ID: HeaderName = HeaderName::from_static("x-ms-request-id");

/// What a write is about.
#[derive(PartialEq, Eq, Hash)]
pub enum Subject {
    Resource(ResourceRef),
    Apply,
    Backups,
    Request(String),
}

/// What all requests share.
pub struct Api {
    pub(super) shared: SharedState,
    pub(super) key: Key,
    pub(super) backups: Option<Backups>,
    /// Writes to one subject are prepared one at a time. So none is prepared in vain, and a retry never runs beside its original.
    pub(super) subjects: KeyedMutex<Subject>,
    /// Prepared writes queue here and not at the state's lock, so that agents do not wait behind them all.
    pub(super) writer: Mutex<()>,
    /// How many requests have been answered, by whether they were reads and by their status.
    requests: std::sync::Mutex<BTreeMap<(bool, u16), u64>>,
}

/// One request of an operator.
pub struct Call<'a> {
    pub(super) api: &'a Api,
    pub(super) operator: &'a Identity,
    pub(super) head: &'a Parts,
    pub(super) body: Bytes,
    /// The operation's identifier. A retry of the request has the same.
    pub(super) id: String,
    pub(super) arrived: Instant,
    /// The texts for the answer's `Warning` headers.
    pub(super) warnings: OnceLock<Vec<String>>,
}

impl Api {
    pub fn new(shared: SharedState, key: Key, backups: Option<Backups>) -> Self {
        Self {
            shared,
            key,
            backups,
            subjects: KeyedMutex::new(),
            writer: Mutex::default(),
            requests: Default::default(),
        }
    }

    pub(super) fn count(&self, method: &Method, status: StatusCode) {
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

impl<'a> Call<'a> {
    pub fn new(api: &'a Api, operator: &'a Identity, head: &'a Parts, body: Bytes) -> Self {
        let id = id_of(&api.key, operator, head, &body);
        Self { api, operator, head, body, id, arrived: Instant::now(), warnings: OnceLock::new() }
    }

    /// A parameter of the query, in any letter case.
    pub fn parameter(&self, name: &str) -> Option<String> {
        query::parameter(self.head, name)
    }

    /// A copy of a stored operation, which can then be parsed without the lock.
    pub fn stored_answer(&self, key: &str) -> Option<Operation> {
        self.state().operations.get(key).cloned()
    }

    /// Locks the state, once that has every acknowledged write.
    pub fn state(&self) -> MutexGuard<'_, ControllerState> {
        wait_for(self.api.shared.lock_current())
    }

    pub fn json(&self) -> Result<Value, ApiError> {
        read::json(&self.body).map_err(|problem| ApiError::invalid(vec![problem]))
    }

    /// `https://HOST`, as the client knows this controller.
    pub fn origin(&self) -> String {
        let host = self.head.headers.get(header::HOST).and_then(|host| host.to_str().ok());
        let host = host.and_then(|host| host.parse::<axum::http::uri::Authority>().ok());
        host.map(|host| format!("https://{host}")).unwrap_or_default()
    }
}

/// The identifier of a request's operation. It is a digest of the whole request, so a client that uses one
/// `x-ms-client-request-id` for different requests still has each carried out. Without that header it is random.
fn id_of(key: &Key, operator: &Identity, head: &Parts, body: &[u8]) -> String {
    let Some(given) = head.headers.get(CLIENT_REQUEST_ID).filter(|id| !id.is_empty()) else {
        return Uuid::new_v4().to_string();
    };
    let [who, target] = [operator.uri(), format!("{} {}", head.method, head.uri)];
    let digest = key.digest(&[b"request", who.as_bytes(), given.as_bytes(), target.as_bytes(), body]);
    Uuid::from_bytes(digest.as_ref().first_chunk().copied().unwrap_or_default()).to_string()
}
