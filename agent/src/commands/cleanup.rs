//! `southd cleanup` removes all that the agent has left on the machine: programs, maps, devices, tunnels and saved
//! state.

use std::fs;

use southd_daemon::Output;
use southd_haproxy::Launcher;
use southd_kernel::{Desired, Hooks, Kernel, Mounts, TenantNamespaces};
use southd_tables::kernel::PortTags;

use crate::config::Directories;
use crate::holders;
use crate::node::announcer;
use crate::role::gateway::directories::{namespaces, open_proxies, proxies_directory};
use crate::role::host::ipsec::KEY_DIGESTS;
use crate::role::mux::hosted;
use crate::role::mux::ready_vips::{DRAINED, READY};
use crate::store::health::HealthStore;
use crate::store::lock::Lock;
use crate::store::{journal, left_out, metering};
use crate::{Error, control};

pub async fn cleanup(directories: &Directories, keeps_state: bool, output: Output) -> Result<(), Error> {
    let _lock = Lock::take(directories).await?;
    announcer::remove(&directories.bpf).await?;
    hosted::remove(directories, keeps_state).await?;
    let mut kernel = Kernel::open(southd_mux::is_own_xdp).await?;
    // Stopping a proxy needs no launcher, and its access log is left for the operator.
    let mut proxies = open_proxies(Launcher::Systemd, &directories.run, &directories.run);
    proxies.retain(|_| false).await.map_err(|error| Error::Incomplete(error.to_string()))?;
    // The tenants' namespaces are removed first, so that no tenant's port is ever up without its programs.
    let unswept = TenantNamespaces::open(namespaces(&directories.run), Mounts::default())?
        .apply(&kernel, &Default::default(), Hooks::default())
        .await;
    if let Some((name, faults)) = unswept.first_key_value() {
        return Err(Error::Incomplete(format!("{name}: {}", faults.whole.as_deref().unwrap_or_default())));
    }
    let outcomes = kernel.apply(&Desired::default()).await;
    let blocks =
        kernel.links().filter_map(|link| Some((link.index, PortTags::parse(&link.tags).snat_block?)));
    for (index, block) in blocks.collect::<Vec<_>>() {
        kernel.set_tag(index, &PortTags::snat_tag(block), false).await?;
    }
    let name = |index| kernel.links().find(|link| link.index == index).map_or("", |link| &link.name);
    let links = outcomes
        .links
        .iter()
        .chain(&outcomes.shapes)
        .map(|(index, cause)| format!("{:?}: {cause}", name(*index)));
    let charon = southd_ipsec::remove_all(&directories.vici).await.err();
    let failures: Vec<_> = outcomes
        .tunnel
        .iter()
        .chain(&outcomes.annex)
        .chain(&outcomes.shaper)
        .chain(&outcomes.seal)
        .chain(&outcomes.routes)
        .cloned()
        .chain(links)
        .chain(charon.map(|error| format!("strongSwan at {:?}: {error}", directories.vici)))
        .collect();
    if !failures.is_empty() {
        return Err(Error::Incomplete(failures.join("; ")));
    }
    southd_vswitch::unpin_all(&directories.bpf)?;
    if !keeps_state {
        journal::remove(&directories.state)?;
    }
    let of_users =
        metering::FILES.into_iter().chain([left_out::FILE, holders::FILE]).filter(|_| !keeps_state);
    for name in of_users.chain([DRAINED, READY, KEY_DIGESTS]) {
        // A file may be missing, because no role has all of them.
        let _ = fs::remove_file(directories.state.join(name));
    }
    control::remove(&directories.run)?;
    HealthStore::new(&directories.run).remove_all();
    for directory in [
        &directories.state,
        &namespaces(&directories.run),
        &proxies_directory(&directories.run),
        &directories.run,
    ] {
        // A directory that holds other files stays.
        let _ = fs::remove_dir(directory);
    }
    Ok(output.print_json(&serde_json::json!({"isClean": true, "keepsState": keeps_state}))?)
}
