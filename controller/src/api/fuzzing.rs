//! The body of the fuzz target `rest`, and the controller's half of `channel`.

#![expect(clippy::expect_used, clippy::panic, reason = "a panic is how a fuzz target reports a finding")]

use std::path::Path;
use std::sync::Arc;

use axum::body::Body;
use axum::http::{Method, Request, StatusCode};
use serde::de::IgnoredAny;
use southd_channel::{Identity, Reader};
use southd_protocol::channel::{Down, Facts, Up};
use southd_protocol::{Document, read};
use tokio::runtime::{Builder, Runtime};

use super::call::Api;
use super::error::ErrorBody;
use super::paths::STATUS;
use super::reply::Reply;
use super::server::answer;
use crate::shared::SharedState;
use crate::state::{Change, ControllerState, Outgoing, Session, check_backup};
use crate::store::{Embedded, Key, Store};

const NODES: [&str; 4] = ["/servers/h1", "/servers/h2", "/loadBalancerMuxes/m1", "/gateways/g1"];

/// A controller with no sockets, to which each of `NODES` is connected.
pub struct FuzzedController {
    runtime: Runtime,
    api: Api,
    sessions: [Session; 4],
    /// Whether it has accepted something, so that the next input needs a new one to be repeatable.
    pub has_changed: bool,
}

impl FuzzedController {
    /// It keeps its store in `directory`, which must be empty.
    pub fn new(directory: &Path, key_file: &Path, goal: &[Arc<Document>]) -> Self {
        Key::create(key_file).expect("a key");
        let key = Key::read(key_file).expect("a key");
        let (store, stored, _) = Embedded::open(directory).expect("a store");
        let mut state = ControllerState::new(Store::Embedded(store), key.clone());
        state.absorb(stored).expect("an empty store");
        assert!(state.change(&Change { put: goal, ..Change::default() }).is_ok(), "the goal is refused");
        let sessions = NODES.map(|node| state.connect(&node.parse().expect("a node"), Facts::default()));
        sessions.iter().for_each(|session| drop(state.outgoing(session)));
        let runtime = Builder::new_multi_thread().worker_threads(1).enable_time().build().expect("a runtime");
        Self { runtime, api: Api::new(SharedState::new(state), key, None), sessions, has_changed: false }
    }

    /// The input is a line `METHOD PATH`, and then the body. Says whether the request was granted.
    pub fn rest(&mut self, input: &[u8]) -> bool {
        let mut parts = input.splitn(2, |byte| *byte == b'\n');
        let line = parts.next().and_then(|line| str::from_utf8(line).ok()?.split_once(' '));
        let Some((method, path)) = line else { return false };
        let is_granted = self.call(method, path, parts.next().unwrap_or_default());
        if is_granted && method != Method::GET {
            self.has_changed = true;
            self.call("GET", path, &[]);
            self.check();
        }
        is_granted
    }

    /// The input is lines from the nodes, each of which sends all of them. Says whether one was a message.
    pub fn channel(&mut self, input: &[u8]) -> bool {
        let (mut reader, mut has_message) = (Reader::of_channel(input), false);
        while let Ok((message, _)) = self.runtime.block_on(reader.next::<Up>()) {
            // An unknown type is skipped by both sides.
            if message != Up::Unknown {
                let mut state = self.api.shared.blocking_lock();
                self.sessions.iter().for_each(|session| state.incoming(session, message.clone()));
                has_message = true;
            }
        }
        if has_message {
            self.has_changed = true;
            self.call("GET", STATUS, &[]);
            self.check();
        }
        has_message
    }

    /// An answer must be JSON. A refusal must blame the request, say why, and change nothing.
    fn call(&self, method: &str, path: &str, body: &[u8]) -> bool {
        let Ok(request) = Request::builder().method(method).uri(path).body(()) else { return false };
        let (head, operator) = (request.into_parts().0, Some(Identity::Operator("fuzzer".into())));
        let revision = || self.api.shared.blocking_lock().goal.revision();
        let before = revision();
        let (status, text) = self.runtime.block_on(async {
            let answered = answer(&self.api, operator, &head, Body::from(body.to_vec())).await;
            let response = answered.unwrap_or_else(|error| Reply::from(error).into_response());
            (response.status(), axum::body::to_bytes(response.into_body(), usize::MAX).await.expect("a body"))
        });
        let shown = String::from_utf8_lossy(&text);
        if status.is_success() {
            assert!(text.is_empty() || serde_json::from_slice::<IgnoredAny>(&text).is_ok(), "{shown}");
        } else {
            let refusal: ErrorBody = serde_json::from_slice(&text).expect("an error's body");
            assert!(status < StatusCode::INTERNAL_SERVER_ERROR, "{status} {shown}");
            assert!(!refusal.error.message.is_empty() && revision() == before, "{shown}");
        }
        status.is_success()
    }

    /// Each node must be able to read what it is sent, and a backup of the store must be fit to restore.
    fn check(&self) {
        let mut state = self.api.shared.blocking_lock();
        state.tick();
        for outgoing in Vec::from_iter(self.sessions.iter().flat_map(|it| state.outgoing(it)).flatten()) {
            let lines = match outgoing {
                Outgoing::Lines(lines) => lines,
                Outgoing::Put(document) => Down::put_line(&document),
            };
            for line in lines.lines() {
                if let Down::Put { resource } = serde_json::from_str(line).expect("a message") {
                    assert!(read::named(resource, None).is_ok_and(|it| it.into_result().is_ok()), "{line}");
                }
            }
        }
        let backup = state.snapshot().into_batch(&self.api.key).expect("a backup");
        if let Err(failure) = check_backup(&self.api.key, &backup) {
            panic!("its backup cannot be restored: {failure}");
        }
    }
}
