//! Removes a hosted MUX from its host's machine.

use std::{fs, io};

use southd_kernel::{Desired, Kernel, Priority};

use super::ready_vips::{DRAINED, READY};
use crate::Error;
use crate::config::Directories;
use crate::store::files::remove_if_there;

/// Removes the programs and the files of the MUX that ran beside the host with these `directories`, if one did.
pub async fn remove(directories: &Directories, keeps_state: bool) -> Result<(), Error> {
    let Directories { state, run, bpf, .. } = directories.of_hosted_mux();
    let outcomes =
        Kernel::open_at(Priority::HostedMux, southd_mux::is_own_xdp).await?.apply(&Desired::default()).await;
    if let Some(cause) = outcomes.tunnel.into_iter().chain(outcomes.links.into_values()).next() {
        return Err(Error::Incomplete(format!("the MUX's programs cannot be removed: {cause}")));
    }
    southd_vswitch::unpin_all(&bpf)?;
    [DRAINED, READY].iter().try_for_each(|name| remove_if_there(&state.join(name)))?;
    [run].into_iter().chain((!keeps_state).then_some(state)).try_for_each(|path| {
        match fs::remove_dir_all(&path) {
            Err(error) if error.kind() != io::ErrorKind::NotFound => Err(Error::file("remove", &path)(error)),
            _ => Ok(()),
        }
    })
}
