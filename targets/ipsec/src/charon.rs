//! `Charon`, the handle by which the agent configures charon, strongSwan's IKE daemon.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use tokio::sync::watch;
use tokio::task::JoinHandle;

use crate::driver::{self, Report};
use crate::keys::Keys;
use crate::{Desired, Error, Summary};

/// A handle on the task that configures charon. There must be only one for each charon, as each removes the
/// connections that it does not want.
///
/// Dropping it leaves the connections and their SAs in place, for the next one to take over.
pub struct Charon {
    desired: watch::Sender<Arc<Desired>>,
    has_applied: AtomicBool,
    reports: watch::Receiver<Report>,
    task: JoinHandle<()>,
}

impl Charon {
    /// Starts the task, which needs a tokio runtime. It changes nothing before the first `apply`.
    pub fn start(socket: PathBuf) -> Self {
        Self::spawn(socket, None)
    }

    /// Like `start`, but saves digests of the pre-shared keys in the private file `memory`. So it notices a
    /// key that changed while the agent was down.
    pub fn start_remembering(socket: PathBuf, memory: PathBuf) -> Self {
        Self::spawn(socket, Some(memory))
    }

    fn spawn(socket: PathBuf, memory: Option<PathBuf>) -> Self {
        let (desired, desired_updates) = watch::channel(Arc::default());
        let (publisher, reports) = watch::channel(Report::default());
        let task = tokio::spawn(driver::run(socket, memory, desired_updates, publisher));
        Self { desired, has_applied: AtomicBool::new(false), reports, task }
    }

    /// Sets the desired tunnels, without blocking. The latest call wins. Only a tunnel whose own settings
    /// change is disrupted.
    pub fn apply(&self, desired: Desired) {
        if !self.has_applied.swap(true, Ordering::Relaxed) || **self.desired.borrow() != desired {
            self.desired.send_replace(Arc::new(desired));
        }
    }

    /// Waits until the summary may have changed since this last returned. It is cancel-safe.
    pub async fn changed(&mut self) {
        if self.reports.changed().await.is_err() {
            std::future::pending().await
        }
    }

    /// The state of each tunnel. One whose settings have changed is left out until the new settings have been
    /// tried.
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

/// Removes southd's connections, keys and SAs. It succeeds if charon is not running.
pub async fn remove_all(socket: &Path) -> Result<(), Error> {
    match driver::sweep(socket, &mut Keys::load_from(None)).await {
        Err(error) if error.is_absence() => Ok(()),
        outcome => outcome,
    }
}
