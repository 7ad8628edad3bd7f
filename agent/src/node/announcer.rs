//! Announces the addresses that a machine's nodes claim. It loads nothing on a machine where none claims any.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::path::{Path, PathBuf};
use std::time::Duration;

use southd_announcer::{Announcer, Interface};
use southd_kernel::{Desired, Hooks, Kernel, Priority, Program};
use tokio::time::{Instant, sleep_until};

use super::held_addresses::HeldAddresses;
use crate::Error;

/// An announcement may be lost, so it is repeated after each of these delays.
const REPEATS: [Duration; 2] = [Duration::from_millis(300), Duration::from_secs(1)];

pub struct Layer2Announcer {
    bpf_dir: PathBuf,
    /// Whether an earlier agent may have left its programs.
    may_have_leftovers: bool,
    running: Option<Running>,
    /// An address that this machine holds, and that another has announced since the resync before last.
    pub contested: Option<IpAddr>,
}

struct Running {
    target: Announcer,
    kernel: Kernel,
    /// What this process has announced, and the claims that it last applied in full.
    announced: BTreeMap<IpAddr, Interface>,
    applied: Option<HeldAddresses>,
    repeats: BTreeSet<(Instant, IpAddr)>,
    /// Whether the kernel's entries and routes must be read back.
    is_resync_due: bool,
}

fn directory(bpf_dir: &Path) -> PathBuf {
    bpf_dir.join("announcer")
}

async fn open_kernel() -> Result<Kernel, Error> {
    Ok(Kernel::open_at(Priority::Announcer, |_| false).await?)
}

async fn attach(kernel: &mut Kernel, desired: &Desired<'_>) -> Result<(), Error> {
    kernel
        .apply(desired)
        .await
        .links
        .into_values()
        .next()
        .map_or(Ok(()), |cause| Err(Error::Incomplete(cause)))
}

/// Removes the announcer's programs, routes and map from the machine.
pub async fn remove(bpf_dir: &Path) -> Result<(), Error> {
    let mut kernel = open_kernel().await?;
    attach(&mut kernel, &Desired::default()).await?;
    kernel.route_locally(&BTreeSet::new()).await?;
    Ok(southd_vswitch::unpin_all(&directory(bpf_dir))?)
}

/// Where an address is announced: on the first of `links` that has it in a subnet, or else on the first. It is `None`
/// while that link is down.
fn place_of(kernel: &Kernel, links: &[u32], address: IpAddr) -> Option<Interface> {
    let is_in_subnet =
        |index: &&u32| kernel.addresses().iter().any(|(link, own)| link == *index && own.contains(&address));
    let link = kernel.link(*links.iter().find(is_in_subnet).or(links.first())?)?;
    (link.is_up && link.has_carrier).then_some(Interface { ifindex: link.index, mac: link.mac })
}

impl Layer2Announcer {
    pub fn new(bpf_dir: &Path) -> Self {
        Self {
            may_have_leftovers: directory(bpf_dir).exists(),
            bpf_dir: bpf_dir.into(),
            running: None,
            contested: None,
        }
    }

    pub fn is_loaded(&self) -> bool {
        self.running.is_some()
    }

    /// Announces `claims` on `links`, which are given by their indexes.
    pub async fn apply(&mut self, holding: HeldAddresses, links: &[u32]) -> Result<(), Error> {
        if holding.addresses().next().is_none() {
            if !holding.is_partial && self.may_have_leftovers {
                (self.running, self.contested) = (None, None);
                remove(&self.bpf_dir).await?;
                self.may_have_leftovers = false;
            }
            self.running.iter_mut().for_each(|running| running.repeats.clear());
            return Ok(());
        }
        self.may_have_leftovers = true;
        let running = match &mut self.running {
            Some(running) => running,
            None => self.running.insert(Running {
                target: Announcer::load(Some(&directory(&self.bpf_dir)))?,
                kernel: open_kernel().await?,
                announced: BTreeMap::new(),
                applied: None,
                repeats: BTreeSet::new(),
                is_resync_due: false,
            }),
        };
        running.apply(holding, links, &mut self.contested).await
    }

    /// Waits until a link changes, or an announcement must be repeated. It is cancel safe.
    pub async fn changed(&mut self) {
        let Some(Running { kernel, repeats, is_resync_due, .. }) = &mut self.running else {
            return std::future::pending().await;
        };
        let next = repeats.first().map(|(time, _)| *time);
        tokio::select! {
            () = kernel.changed() => *is_resync_due = true,
            () = sleep_until(next.unwrap_or_else(Instant::now)), if next.is_some() => {}
        }
    }

    pub fn resync(&mut self) {
        self.contested = None;
        if let Some(running) = &mut self.running {
            running.is_resync_due = true;
            running.kernel.resync();
        }
    }
}

impl Running {
    async fn apply(
        &mut self,
        holding: HeldAddresses,
        links: &[u32],
        contested: &mut Option<IpAddr>,
    ) -> Result<(), Error> {
        let Self { target, kernel, announced, repeats, .. } = self;
        // Which of its links exist may have just changed, before their events have been read.
        if self.applied.as_ref() != Some(&holding) {
            kernel.invalidate();
        }
        kernel.refresh().await?;
        let wanted: BTreeMap<_, _> = holding
            .addresses()
            .filter_map(|address| Some((address, place_of(kernel, links, address)?)))
            .collect();
        let program = target.program();
        let hooks = Hooks {
            ingress: Some(Program { name: program.name, id: program.id, fd: program.fd }),
            egress: None,
        };
        let links = links.iter().map(|index| (*index, hooks)).collect();
        attach(kernel, &Desired { links, ..Desired::default() }).await?;

        let applied = self.applied.take();
        if applied.as_ref().is_none_or(|applied| applied.round != holding.round) {
            announced.clear();
        }
        if std::mem::take(&mut self.is_resync_due)
            || applied.as_ref() != Some(&holding)
            || *announced != wanted
        {
            let held = target.read()?;
            for address in held.keys().filter(|address| !holding.is_partial && !wanted.contains_key(address))
            {
                target.withdraw(*address)?;
            }
            let has_yielded =
                |address: &&IpAddr| wanted.contains_key(address) && held.get(address) == Some(&None);
            *contested = announced.keys().find(has_yielded).copied().or(*contested);
            announced.retain(|address, place| {
                wanted.get(address) == Some(place) && held.get(address) == Some(&Some(*place))
            });
            for (address, place) in &wanted {
                if !announced.contains_key(address) {
                    target.announce(*address, *place)?;
                    announced.insert(*address, *place);
                    repeats.extend(REPEATS.map(|delay| (Instant::now() + delay, *address)));
                }
            }
            if !holding.is_partial {
                kernel.route_locally(&holding.served).await?;
                target.unpin_others()?;
            }
        }
        let now = Instant::now();
        for (_, address) in Vec::from_iter(repeats.extract_if(.., |(time, _)| *time <= now)) {
            announced.get(&address).map_or(Ok(()), |place| target.announce(address, *place))?;
        }
        self.applied = Some(holding);
        Ok(())
    }
}
