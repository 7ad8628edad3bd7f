//! A cache of the host's links, addresses and filters, which netlink events keep current.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::sync::Arc;

use ipnet::IpNet;
use southd_tables::kernel::DefaultRoute;

use crate::filter::{Attached, Found};
use crate::netlink::Netlink;
use crate::watch::{Stale, Watch};
use crate::{
    Error, IpsecRouting, Link, Priority, Route, SHAPER_NAMES, ServiceNetns, TUNNEL_NAME, link, route, shape,
    speed,
};

/// Past this many changed links, one dump is cheaper than a request for each.
const MANY_LINKS: usize = 64;
/// Every so many resyncs, all links are read.
const RESYNCS_PER_DUMP: u64 = 6;

/// The last routing into IPsec that was applied without an error, and whether it may have changed since.
pub(super) type AppliedIpsec = Option<(Option<IpsecRouting>, bool)>;

/// The host's network state, kept current by netlink events.
pub struct Kernel {
    pub(super) netlink: Netlink,
    pub(super) priority: Priority,
    watch: Watch,
    stale: Stale,
    pub(super) links: BTreeMap<u32, Link>,
    readings: u64,
    resyncs: u64,
    pub(super) addresses: Vec<(u32, IpNet)>,
    pub(super) default_routes: [Option<DefaultRoute>; 2],
    /// The filters of the links that have been read since their last event.
    pub(super) attached: BTreeMap<u32, Found>,
    /// A cache of route lookups: whether each address has a route. A change of links or addresses clears it.
    pub(super) routes: BTreeMap<IpAddr, bool>,
    /// The filters that this process last attached, to tell a repair from a change.
    pub(super) written: BTreeMap<u32, Attached>,
    /// The links that have been shaped, with their classes if those have been read since their last event.
    pub(super) shapes: BTreeMap<u32, Option<shape::Held>>,
    /// The last routes that were applied without an error, and whether they may have changed since.
    pub(super) own_routes: Option<(BTreeSet<Route>, bool)>,
    speeds: BTreeMap<u32, Option<u32>>,
    pub(super) applied_ipsec: AppliedIpsec,
    pub(super) had_tunnel: bool,
    /// The service namespace, and the index of the link to it.
    pub(super) service_netns: Option<(Arc<ServiceNetns>, u32)>,
    pub(super) is_own_xdp: fn(u32) -> bool,
    /// A cache of the answers of `is_own_xdp`, by program identifier.
    pub(super) xdp_owners: BTreeMap<u32, bool>,
    /// The XDP programs that this process has attached, each with the reason if the driver refused it.
    pub(super) written_xdp: BTreeMap<u32, (u32, Option<String>)>,
    pub(super) has_stale_programs: bool,
    pub(super) repairs: u64,
}

impl Kernel {
    /// Reads the host's state. It subscribes to events first, so that no change is missed.
    ///
    /// `is_own_xdp` says whether the XDP program with an identifier is southd's.
    pub async fn open(is_own_xdp: fn(u32) -> bool) -> Result<Self, Error> {
        Self::open_at(Priority::Main, is_own_xdp).await
    }

    /// The same for a part of the agent that has its filters at another `priority`. Its `apply` changes only those
    /// filters and, for a MUX, XDP programs. Devices, routes and qdiscs belong to the part at `Priority::Main`.
    pub async fn open_at(priority: Priority, is_own_xdp: fn(u32) -> bool) -> Result<Self, Error> {
        let mut kernel = Self {
            priority,
            watch: Watch::open()?,
            netlink: Netlink::open()?,
            stale: Stale::everything(),
            links: BTreeMap::new(),
            readings: 0,
            resyncs: 0,
            addresses: Vec::new(),
            default_routes: [None; 2],
            attached: BTreeMap::new(),
            routes: BTreeMap::new(),
            written: BTreeMap::new(),
            shapes: BTreeMap::new(),
            own_routes: None,
            speeds: BTreeMap::new(),
            applied_ipsec: None,
            had_tunnel: false,
            service_netns: None,
            is_own_xdp,
            xdp_owners: BTreeMap::new(),
            written_xdp: BTreeMap::new(),
            has_stale_programs: false,
            repairs: 0,
        };
        kernel.refresh().await?;
        Ok(kernel)
    }

    pub fn links(&self) -> impl Iterator<Item = &Link> {
        self.links.values()
    }

    /// A number that changes whenever links are read again. While it stays the same, so do the links that are
    /// not southd's.
    pub fn readings(&self) -> u64 {
        self.readings
    }

    pub fn link_named(&self, name: &str) -> Option<&Link> {
        self.links().find(|link| link.name == name)
    }

    pub fn link(&self, index: u32) -> Option<&Link> {
        self.links.get(&index)
    }

    /// Why a link's driver refused the XDP program, so that it runs in generic mode.
    pub fn xdp_refusal(&self, index: u32) -> Option<&str> {
        self.written_xdp.get(&index)?.1.as_deref()
    }

    pub fn tunnel(&self) -> Option<&Link> {
        self.link_named(TUNNEL_NAME).filter(|link| link.is_tunnel)
    }

    /// The service namespace, and the index of the link to it.
    pub fn service_netns(&self) -> Option<&(Arc<ServiceNetns>, u32)> {
        self.service_netns.as_ref()
    }

    /// The end of the shaper's veth pair that queues packets.
    pub fn shaper(&self) -> Option<&Link> {
        self.link_named(SHAPER_NAMES[0])
    }

    /// A link's speed in Mbit/s, if its driver knows it.
    pub fn speed_of(&mut self, name: &str) -> Option<u32> {
        let index = self.link_named(name)?.index;
        *self.speeds.entry(index).or_insert_with(|| speed::read(name))
    }

    /// The host's usable source addresses, each with its link's index.
    pub fn addresses(&self) -> &[(u32, IpNet)] {
        &self.addresses
    }

    /// Whether a filter that is not southd's comes first on a link's ingress.
    pub fn is_preceded(&self, index: u32) -> bool {
        self.attached.get(&index).is_some_and(|found| found.is_preceded)
    }

    /// Returns those of `addresses` that have no route. It looks each up, because a host may have too many
    /// routes for their events to be followed.
    pub async fn unroutable(&mut self, addresses: impl Iterator<Item = IpAddr>) -> BTreeSet<IpAddr> {
        let mut unroutable = BTreeSet::new();
        for address in addresses {
            let exists = match self.routes.get(&address) {
                Some(known) => *known,
                None => route::exists(&self.netlink, address).await,
            };
            self.routes.insert(address, exists);
            unroutable.extend((!exists).then_some(address));
        }
        unroutable
    }

    /// The link that packets for an address leave by.
    pub async fn link_to(&self, address: IpAddr) -> Option<&Link> {
        self.links.get(&route::link_to(&self.netlink, address).await?)
    }

    /// All links that the route to an address may lead by. A multipath route has several.
    pub async fn links_to(&self, address: IpAddr) -> impl Iterator<Item = &Link> {
        route::links_to(&self.netlink, address).await.into_iter().filter_map(|index| self.links.get(&index))
    }

    /// Gives a link an alternative name, or takes that away. The next `refresh` reads the link again.
    pub async fn set_tag(&mut self, index: u32, tag: &str, is_wanted: bool) -> Result<(), Error> {
        self.stale.links.insert(index);
        link::set_tag(&self.netlink, index, tag, is_wanted).await
    }

    /// Whether the last `apply` failed to replace one of southd's old programs.
    pub fn has_stale_programs(&self) -> bool {
        self.has_stale_programs
    }

    /// How many filters, routes and devices have been repaired after something else changed them.
    pub fn repairs(&self) -> u64 {
        self.repairs
    }

    /// Waits until `refresh` has something to read. It is cancel-safe.
    pub async fn changed(&mut self) {
        self.watch.wait(&mut self.stale).await;
    }

    /// Makes the next `refresh` read every link and address.
    pub fn invalidate(&mut self) {
        self.stale.all_links = true;
        self.stale.addresses = true;
    }

    /// Starts a periodic resync. The next `refresh` reads the addresses and the links that are down, as the
    /// kernel sends no event when such a link changes. Every so often it reads all links.
    pub fn resync(&mut self) {
        self.resyncs += 1;
        self.stale.all_links |= self.resyncs.is_multiple_of(RESYNCS_PER_DUMP);
        self.stale.links.extend(self.links.values().filter(|link| !link.is_up).map(|link| link.index));
        self.stale.addresses = true;
    }

    /// Reads again whatever events have reported as changed.
    pub async fn refresh(&mut self) -> Result<(), Error> {
        let stale = std::mem::take(&mut self.stale);
        self.read(stale).await.inspect_err(|_| self.stale = Stale::everything())
    }

    async fn read(&mut self, stale: Stale) -> Result<(), Error> {
        if stale == Stale::default() {
            return Ok(());
        }
        self.readings += u64::from(stale.all_links || !stale.links.is_empty());
        if stale.all_links || stale.links.len() > MANY_LINKS {
            self.links = link::all(&self.netlink).await?.into_iter().map(|link| (link.index, link)).collect();
        } else {
            for index in &stale.links {
                self.links.remove(index);
                self.links.extend(link::get(&self.netlink, *index).await?.map(|link| (*index, link)));
            }
        }
        if stale.addresses || stale.default_routes || !stale.links.is_empty() {
            self.routes.clear();
            self.speeds.clear();
            self.default_routes = route::defaults(&self.netlink).await;
            self.own_routes.iter_mut().for_each(|(routes, is_stale)| *is_stale = !routes.is_empty());
            self.applied_ipsec.iter_mut().for_each(|(routing, is_stale)| *is_stale = routing.is_some());
        }
        if stale.addresses {
            self.addresses = link::addresses(&self.netlink).await?;
        }
        // A link's own event invalidates its filters too: it may have left the namespace and come back
        // without its qdisc.
        let is_fresh = |index: &u32| {
            !stale.all_filters && !stale.filters.contains(index) && !stale.links.contains(index)
        };
        self.attached.retain(|index, _| self.links.contains_key(index) && is_fresh(index));
        self.shapes.retain(|index, _| self.links.contains_key(index));
        self.shapes.iter_mut().filter(|(index, _)| !is_fresh(index)).for_each(|(_, held)| *held = None);
        self.written.retain(|index, _| self.links.contains_key(index));
        self.written_xdp.retain(|index, _| self.links.contains_key(index));
        Ok(())
    }
}
