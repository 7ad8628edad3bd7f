//! Tenant namespaces: a gateway's network namespaces, each of which routes between one virtual network and
//! its remote sites. A veth pair joins each to the host's switch.
//!
//! Each is bind-mounted under a directory, so it keeps forwarding when the agent stops.

mod device;
mod device_state;
mod instance;
mod routes;

use std::collections::{BTreeMap, BTreeSet};
use std::path::PathBuf;
use std::sync::Arc;

pub use southd_tables::kernel::{Device, INSIDE, PORT_PREFIX, Path, SITE_LINK_PREFIX, SiteLink, TenantNetns};

pub use self::device_state::Reading;
pub use self::instance::Faults;
use self::instance::Instance;
use crate::netlink::Netlink;
use crate::{Error, Hooks, Kernel, Mounts, Namespace, link};

/// All of a gateway's tenant namespaces.
pub struct TenantNamespaces {
    directory: PathBuf,
    mounts: Mounts,
    host: Netlink,
    held: BTreeMap<String, Instance>,
    /// Whether leftover namespaces and devices have been looked for and removed.
    is_swept: bool,
    /// How many times a namespace was repaired after something else had changed it.
    pub repairs: u64,
}

impl TenantNamespaces {
    pub fn open(directory: PathBuf, mounts: Mounts) -> Result<Self, Error> {
        Ok(Self {
            directory,
            mounts,
            host: Netlink::open()?,
            held: BTreeMap::new(),
            is_swept: false,
            repairs: 0,
        })
    }

    pub fn namespace(&self, name: &str) -> Option<&Arc<Namespace>> {
        Some(&self.held.get(name)?.namespace)
    }

    /// Makes the next `apply` read every namespace back from the kernel.
    pub fn invalidate(&mut self) {
        self.is_swept = false;
        self.held.values_mut().for_each(|held| held.is_trusted = false);
    }

    /// Makes `desired` the only tenant namespaces, each with `hooks` on `INSIDE`. Returns the errors of those
    /// that have any.
    pub async fn apply(
        &mut self,
        kernel: &Kernel,
        desired: &BTreeMap<String, Arc<TenantNetns>>,
        hooks: Hooks<'_>,
    ) -> BTreeMap<String, Faults> {
        let mut all = BTreeMap::new();
        let whole = |error: Error| Faults { whole: Some(error.to_string()), ..Faults::default() };
        // Remove first, because a new namespace may reuse the VLAN or the tunnel of an old one.
        for name in self.unwanted(kernel, desired) {
            all.extend(self.remove(&name).await.err().map(|error| (name, whole(error))));
        }
        self.is_swept = all.is_empty();
        let raised: BTreeSet<_> = kernel.links().filter(|link| link.is_up).map(|link| &link.name).collect();
        for (name, netns) in desired {
            let faults =
                self.apply_one(name, netns, hooks, raised.contains(name)).await.unwrap_or_else(whole);
            all.extend((faults != Faults::default()).then(|| (name.clone(), faults)));
        }
        all
    }

    fn unwanted(&self, kernel: &Kernel, desired: &BTreeMap<String, Arc<TenantNetns>>) -> BTreeSet<String> {
        let mut names: BTreeSet<_> = self.held.keys().cloned().collect();
        if !self.is_swept {
            let pins = std::fs::read_dir(&self.directory).into_iter().flatten().flatten();
            let found = pins
                .filter_map(|pin| pin.file_name().into_string().ok())
                .chain(kernel.links().map(|link| link.name.clone()));
            names
                .extend(found.filter(|name| is_named(name, PORT_PREFIX) || is_named(name, SITE_LINK_PREFIX)));
        }
        names.retain(|name| !desired.contains_key(name));
        names
    }

    /// Removes a namespace. Its links are deleted explicitly, because the kernel destroys a namespace
    /// asynchronously.
    async fn remove(&mut self, name: &str) -> Result<(), Error> {
        let path = self.directory.join(name);
        if let Some(held) =
            self.held.remove(name).map_or_else(|| Instance::adopt(&path), |held| Ok(Some(held)))?
        {
            held.empty().await?;
        }
        link::delete_named(&self.host, name).await?;
        self.mounts.unpin(&path).map_err(Error::Namespace)
    }

    async fn apply_one(
        &mut self,
        name: &str,
        netns: &Arc<TenantNetns>,
        hooks: Hooks<'_>,
        is_raised: bool,
    ) -> Result<Faults, Error> {
        let path = self.directory.join(name);
        let held = match self.held.entry(name.into()) {
            std::collections::btree_map::Entry::Occupied(entry) => entry.into_mut(),
            std::collections::btree_map::Entry::Vacant(entry) => entry
                .insert(Instance::adopt(&path)?.map_or_else(|| Instance::create(&path, &self.mounts), Ok)?),
        };
        let is_same = held.applied.as_ref() == Some(netns);
        if is_same && held.is_trusted && (is_raised || !netns.is_open) {
            return Ok(Faults::default());
        }
        held.applied = None;
        let changes = held.netlink.changes();
        let faults = held.apply(&self.host, name, netns, hooks).await?;
        self.repairs += u64::from(is_same && held.netlink.changes() != changes);
        (held.applied, held.is_trusted) = ((faults == Faults::default()).then(|| netns.clone()), true);
        Ok(faults)
    }

    /// Reads the state of a namespace's devices, and probes their neighbours. The next `apply` recreates a
    /// missing device.
    pub async fn read(&mut self, name: &str, netns: &TenantNetns) -> BTreeMap<String, Reading> {
        let Some(held) = self.held.get_mut(name) else { return BTreeMap::new() };
        let readings = device_state::read(&held.netlink, netns).await.unwrap_or_default();
        held.is_trusted &= readings.len() == netns.ways.len();
        readings
    }
}

/// Whether `name` is `prefix` and eleven hexadecimal digits, as the names of southd's generated interfaces
/// are.
pub fn is_named(name: &str, prefix: &str) -> bool {
    name.strip_prefix(prefix)
        .is_some_and(|rest| rest.len() == 11 && rest.bytes().all(|it| it.is_ascii_hexdigit()))
}
