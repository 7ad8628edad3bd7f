//! The one lock around the controller's state, and ways to do long work without holding it for long.

use std::sync::Arc;
use std::time::{Duration, Instant};

use southd_channel::send;
use southd_protocol::channel::KEEP_ALIVE;
use southd_protocol::{Document, Id, Kind};
use tokio::io::AsyncWrite;
use tokio::sync::{Mutex, MutexGuard};
use tokio::task::block_in_place;

use crate::Error;
use crate::state::{Completion, ControllerState, skip_unchanged_nics};
use crate::store::Etcd;

/// Work on many resources is done in chunks, and the lock is released between them. This is the largest chunk.
const CHUNK: usize = 1024;
/// A scan also ends its chunk after this long.
const CHUNK_TIME: Duration = Duration::from_millis(2);

/// A handle to the state, for any task.
#[derive(Clone)]
pub struct SharedState {
    state: Arc<Mutex<ControllerState>>,
    etcd: Option<Arc<Etcd>>,
}

impl SharedState {
    pub fn new(state: ControllerState) -> Self {
        Self { etcd: state.goal.etcd().cloned(), state: Arc::new(Mutex::new(state)) }
    }

    pub async fn lock(&self) -> MutexGuard<'_, ControllerState> {
        self.state.lock().await
    }

    /// Like `lock`, for code that cannot await. Other tasks move to another thread meanwhile.
    pub fn blocking_lock(&self) -> MutexGuard<'_, ControllerState> {
        block_in_place(|| self.state.blocking_lock())
    }

    /// Like `lock`, but the state then has every write that any controller has acknowledged, if etcd can be reached.
    pub async fn lock_current(&self) -> MutexGuard<'_, ControllerState> {
        let head = match &self.etcd {
            Some(etcd) => etcd.head().await.ok(),
            None => None,
        };
        let mut state = self.lock().await;
        // A compaction may delete entries while they are read, so it tries twice. The log's follower reports other errors.
        let _ = head.map(|head| state.follow_log(&head).or_else(|_| state.follow_log(&head)));
        state
    }

    /// Like `lock`, but sends keep-alives while it waits. A large change may hold the lock for longer than a peer's timeout.
    ///
    /// It leaves the lock's queue before each write, so that a slow peer cannot hold up those behind it.
    pub async fn lock_keeping_alive(
        &self,
        writer: &mut (impl AsyncWrite + Unpin),
        keep_alive: &str,
    ) -> Result<MutexGuard<'_, ControllerState>, Error> {
        loop {
            if let Ok(state) = tokio::time::timeout(KEEP_ALIVE, self.lock()).await {
                return Ok(state);
            }
            send(writer, keep_alive).await?;
        }
    }

    /// Goes through all resources of these types. `look` runs under the lock, and `take` gets its result without it.
    /// Writes may happen between chunks.
    pub async fn scan<T>(
        &self,
        kinds: impl IntoIterator<Item = Kind>,
        look: impl Fn(&ControllerState, &Arc<Document>) -> T,
        mut take: impl FnMut(T),
    ) {
        for kind in kinds {
            let (mut last, mut has_more) = (None, true);
            while has_more {
                let state = self.lock().await;
                has_more = block_in_place(|| {
                    let (found, has_more) = scan_chunk(&state, kind, &mut last, usize::MAX, &look);
                    drop(state);
                    found.into_iter().for_each(&mut take);
                    has_more
                });
            }
        }
    }

    /// Completes resources ahead of their write, mostly without the lock, for `Change::completions`. It blocks.
    pub fn complete(&self, put: &[Arc<Document>], was_read: bool) -> Vec<Completion> {
        let mut all = Vec::with_capacity(put.len());
        for chunk in put.chunks(CHUNK) {
            let state = self.blocking_lock();
            let bases: Vec<_> = chunk.iter().map(|new| state.basis_of(new, was_read)).collect();
            drop(state);
            all.extend(bases.into_iter().zip(chunk).map(|(basis, new)| Completion::new(basis, new)));
        }
        skip_unchanged_nics(&mut all);
        all
    }
}

/// Looks at one chunk of the resources of a type that sort after `last`, and moves `last` on. It also says whether
/// more resources follow.
pub fn scan_chunk<T>(
    state: &ControllerState,
    kind: Kind,
    last: &mut Option<Id>,
    most: usize,
    look: impl Fn(&ControllerState, &Arc<Document>) -> T,
) -> (Vec<T>, bool) {
    let (started, mut rest, mut found) = (Instant::now(), state.goal.after(kind, last.clone()), Vec::new());
    for document in rest.by_ref().take(most.min(CHUNK)) {
        found.push(look(state, document));
        *last = Some(document.reference.id.clone());
        if started.elapsed() > CHUNK_TIME {
            break;
        }
    }
    (found, rest.next().is_some())
}
