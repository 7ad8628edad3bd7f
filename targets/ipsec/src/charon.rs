//! The caller's handle.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use tokio::sync::watch;
use tokio::task::JoinHandle;

use crate::driver::{self, Report};
use crate::keys::Keys;
use crate::{Desired, Error, Summary};

/// One charon must have only one of these, as each sweeps what it does not want.
///
/// Dropping it leaves the connections and their SAs in place, for the next one to adopt.
pub struct Charon {
    desired: watch::Sender<Arc<Desired>>,
    has_applied: AtomicBool,
    reports: watch::Receiver<Report>,
    task: JoinHandle<()>,
}

impl Charon {
    /// Needs a tokio runtime. It touches nothing before `apply`.
    pub fn start(socket: PathBuf) -> Self {
        Self::spawn(socket, None)
    }

    /// The same, with a private file for digests of the keys, so that it notices one that changed while none ran.
    pub fn start_remembering(socket: PathBuf, memory: PathBuf) -> Self {
        Self::spawn(socket, Some(memory))
    }

    fn spawn(socket: PathBuf, memory: Option<PathBuf>) -> Self {
        let (desired, wishes) = watch::channel(Arc::default());
        let (publisher, reports) = watch::channel(Report::default());
        let task = tokio::spawn(driver::run(socket, memory, wishes, publisher));
        Self { desired, has_applied: AtomicBool::new(false), reports, task }
    }

    /// Does not block, and the latest wins. Only a tunnel whose own settings change is disturbed.
    pub fn apply(&self, desired: Desired) {
        if !self.has_applied.swap(true, Ordering::Relaxed) || **self.desired.borrow() != desired {
            self.desired.send_replace(Arc::new(desired));
        }
    }

    /// Waits until the summary may have changed since this last returned. It is safe to cancel.
    pub async fn changed(&mut self) {
        if self.reports.changed().await.is_err() {
            std::future::pending().await
        }
    }

    /// A tunnel whose settings have changed is absent until the new ones are judged.
    pub fn summary(&self) -> Summary {
        let (desired, report) = (self.desired.borrow().clone(), self.reports.borrow());
        let mut summary = report.summary.clone();
        if !Arc::ptr_eq(&desired, &report.about) {
            summary.tunnels.retain(|label, _| desired.tunnels.get(label) == report.about.tunnels.get(label));
        }
        summary
    }
}

impl Drop for Charon {
    fn drop(&mut self) {
        self.task.abort();
    }
}

/// Removes our connections, keys and SAs. With no charon there is nothing to do.
pub async fn remove_all(socket: &Path) -> Result<(), Error> {
    match driver::sweep(socket, &mut Keys::recall(None)).await {
        Err(error) if error.is_absence() => Ok(()),
        outcome => outcome,
    }
}
