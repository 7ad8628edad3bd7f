//! `Proxies`, all of a machine's HAProxy instances.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use southd_tables::proxy::Proxy;
use tokio::sync::{Notify, watch};
use tokio::task::JoinHandle;

use crate::instance::Instance;
use crate::{Error, Report, Settings, access_log};

struct Running {
    desired: watch::Sender<Arc<Proxy>>,
    report: watch::Receiver<Report>,
    task: JoinHandle<()>,
}

impl Drop for Running {
    fn drop(&mut self) {
        self.task.abort();
    }
}

pub struct Proxies {
    settings: Arc<Settings>,
    running: BTreeMap<String, Running>,
    /// The proxies that may have files or processes, also from an earlier agent.
    present: BTreeSet<String>,
    changed: Arc<Notify>,
}

impl Proxies {
    /// Finds the proxies that are there, and changes nothing.
    pub fn open(settings: Settings) -> Self {
        let entries = std::fs::read_dir(&settings.work).into_iter().flatten().flatten();
        let present = entries.filter_map(|entry| entry.file_name().into_string().ok()).collect();
        Self { settings: Arc::new(settings), running: BTreeMap::new(), present, changed: Arc::default() }
    }

    /// Stops the proxies that are not `kept`, and removes their files.
    pub async fn retain(&mut self, kept: impl Fn(&str) -> bool) -> Result<(), Error> {
        for name in Vec::from_iter(self.present.iter().filter(|name| !kept(name)).cloned()) {
            self.running.remove(&name);
            self.settings.stop(&name).await?;
            self.settings.directory(&name).remove()?;
            access_log::remove(&self.settings.access_log(&name));
            self.present.remove(&name);
        }
        Ok(())
    }

    /// Sets the desired state of the proxy in the namespace `name`, which must have its addresses. It returns at once.
    pub fn apply(&mut self, name: &str, proxy: &Arc<Proxy>) {
        if let Some(running) = self.running.get(name) {
            running
                .desired
                .send_if_modified(|held| !Arc::ptr_eq(&std::mem::replace(held, proxy.clone()), proxy));
            return;
        }
        let ((desired, orders), (reports, report)) =
            (watch::channel(proxy.clone()), watch::channel(Report::default()));
        let task =
            tokio::spawn(Instance::new(name, &self.settings).run(orders, reports, self.changed.clone()));
        self.present.insert(name.into());
        self.running.insert(name.into(), Running { desired, report, task });
    }

    /// What was last read of a proxy. It is at most about a second old.
    pub fn report(&self, name: &str) -> Option<watch::Ref<'_, Report>> {
        Some(self.running.get(name)?.report.borrow())
    }

    /// Waits until a report changes in more than its counts. It is cancel safe.
    pub async fn changed(&self) {
        self.changed.notified().await;
    }
}
