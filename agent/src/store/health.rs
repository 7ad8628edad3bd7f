//! Keeps the health of back ends through a restart of the agent, so that a failed one does not come back into rotation.
//!
//! Each server has a file, so a report costs one small write. They are in the run directory, and do not outlast a boot.

use std::path::{Path, PathBuf};
use std::{fs, io};

use serde::{Deserialize, Serialize};
use southd_protocol::ResourceRef;
use southd_protocol::health::HostHealth;

use super::files::remove_if_there;
use crate::Error;

const VERSION: u32 = 1;

#[derive(Serialize, Deserialize)]
struct Saved<H> {
    version: u32,
    server: ResourceRef,
    health: H,
}

pub struct HealthStore(PathBuf);

impl HealthStore {
    pub fn new(run_dir: &Path) -> Self {
        Self(run_dir.join("health"))
    }

    fn path_of(&self, server: &ResourceRef) -> PathBuf {
        self.0.join(format!("{:016x}.json", server.fingerprint(&[])))
    }

    /// The saved health of each server. A file that cannot be read is left out, as if there had been no report.
    pub fn load(&self) -> Vec<(ResourceRef, HostHealth)> {
        let files = fs::read_dir(&self.0).into_iter().flatten().flatten();
        let saved = files.filter_map(|file| {
            let saved: Saved<HostHealth> = serde_json::from_slice(&fs::read(file.path()).ok()?).ok()?;
            (saved.version == VERSION && file.path() == self.path_of(&saved.server)).then_some(saved)
        });
        saved.map(|it| (it.server, it.health)).collect()
    }

    /// Saves a server's health, or with `None` forgets it. After a failure nothing is saved for that server.
    pub fn save(&self, server: &ResourceRef, health: Option<&HostHealth>) {
        let (path, temporary) = (self.path_of(server), self.0.join("new"));
        let write = |health| -> io::Result<()> {
            fs::create_dir_all(&self.0)?;
            fs::write(
                &temporary,
                serde_json::to_vec(&Saved { version: VERSION, server: server.clone(), health })?,
            )?;
            fs::rename(&temporary, &path)
        };
        let has_reports = |health: &&HostHealth| {
            health.is_lost || health.backends.as_ref().is_some_and(|all| !all.is_empty())
        };
        let written =
            health.filter(has_reports).map(|health| write(health).map_err(Error::file("write", &path)));
        if !matches!(written, Some(Ok(()))) {
            let errors = [written.and_then(Result::err), remove_if_there(&path).err()];
            errors.into_iter().flatten().for_each(|error| tracing::warn!("{error}"));
        }
    }

    pub fn remove_all(&self) {
        // It is absent on a node that has never had a report.
        let _ = fs::remove_dir_all(&self.0);
    }
}
