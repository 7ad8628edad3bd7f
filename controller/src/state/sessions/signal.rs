//! The handles for one session that the controller's state shares with the task that serves the session's socket. The
//! state uses them to wake that task, or to make it close the socket.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};

use southd_protocol::ResourceRef;
use tokio::sync::Notify;

/// Notifications for the task that writes to one socket.
#[derive(Default)]
pub struct Signal {
    /// Fires when there is something to send.
    pub wake: Notify,
    /// Whether some of that should not wait for the end of a long write.
    is_interrupted: AtomicBool,
    /// Why the task must close the socket, once it must.
    pub ended: OnceLock<String>,
}

impl Signal {
    pub(super) fn interrupt(&self) {
        self.is_interrupted.store(true, Relaxed);
        self.wake.notify_one();
    }

    pub fn take_interruption(&self) -> bool {
        self.is_interrupted.swap(false, Relaxed)
    }

    pub fn end(&self, cause: &str) {
        self.ended.get_or_init(|| cause.into());
        self.wake.notify_one();
    }
}

/// One connection of a node. If the node connects again, the new session replaces this one.
pub struct Session {
    pub node: ResourceRef,
    pub signal: Arc<Signal>,
}

impl Session {
    pub(super) fn new(node: &ResourceRef) -> Self {
        Self { node: node.clone(), signal: Arc::default() }
    }

    /// Sessions of one node are told apart by their signals.
    pub(super) fn has_signal(&self, signal: &Arc<Signal>) -> bool {
        Arc::ptr_eq(&self.signal, signal)
    }
}
