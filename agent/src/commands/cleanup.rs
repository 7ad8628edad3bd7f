//! `southd cleanup`.

use std::fs;

use southd_kernel::{Desired, Kernel};

use crate::config::Directories;
use crate::lock::Lock;
use crate::role::DRAINED;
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
    // Only a MUX that was drained has it.
    let _ = fs::remove_file(directories.state.join(DRAINED));
    control::remove(&directories.run)?;
    for directory in [&directories.state, &directories.run] {
        // One that holds something else stays.
        let _ = fs::remove_dir(directory);
    }
    Ok(())
}
