//! `southd cleanup`.

use std::fs;

use southd_kernel::{Desired, Kernel};

use crate::config::Directories;
use crate::lock::Lock;
use crate::role::{DRAINED, READY};
use crate::{Error, control, journal};

pub async fn cleanup(directories: &Directories) -> Result<(), Error> {
    let _lock = Lock::take(directories).await?;
    let mut kernel = Kernel::open(southd_mux::is_own_xdp).await?;
    let outcomes = kernel.apply(&Desired::default()).await;
    let name = |index| kernel.links().find(|link| link.index == index).map_or("", |link| &link.name);
    let links = outcomes.links.iter().map(|(index, cause)| format!("{:?}: {cause}", name(*index)));
    let failures: Vec<_> = outcomes.tunnel.iter().chain(&outcomes.annex).cloned().chain(links).collect();
    if !failures.is_empty() {
        return Err(Error::Incomplete(failures.join("; ")));
    }
    southd_vswitch::unpin_all(&directories.bpf)?;
    journal::remove(&directories.state)?;
    for name in [DRAINED, READY] {
        // Only a MUX has them.
        let _ = fs::remove_file(directories.state.join(name));
    }
    control::remove(&directories.run)?;
    for directory in [&directories.state, &directories.run] {
        // One that holds something else stays.
        let _ = fs::remove_dir(directory);
    }
    Ok(())
}
