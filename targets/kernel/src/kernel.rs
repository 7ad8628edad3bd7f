//! A cache of the host's network state, and the apply step that changes that state.

mod devices;
mod ipsec;

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::sync::Arc;

use ipnet::IpNet;
use netlink_packet_route::RouteNetlinkMessage::SetLink;
use rtnetlink::LinkUnspec;

use crate::filter::{self, Attached, Found};
use crate::netlink::Netlink;
use crate::watch::{Stale, Watch};
use crate::{
    Annex, Error, Hooks, Link, Program, Route, SHAPER_NAMES, Seal, Shape, TUNNEL_NAME, is_own_link, link,
    promiscuous, route, shape, speed, xdp,
};

/// Past this many changed links, one dump is cheaper than a request for each.
const MANY_LINKS: usize = 64;
/// Every so many resyncs, all links are read.
const RESYNCS_PER_DUMP: u64 = 6;

/// The desired state of the host's links, programs and routes.
#[derive(Default)]
pub struct Desired<'a> {
    /// The programs of the VXLAN device, or `None` for no such device.
    pub tunnel: Option<Hooks<'a>>,
    /// The service namespace's addresses and the programs of its link, or `None` for no such namespace.
    pub annex: Option<(&'a [IpNet], Hooks<'a>)>,
    /// The index of the one link that has an XDP program, and that program.
    pub xdp: Option<(u32, Program<'a>)>,
    /// The tc programs of other links, by interface index.
    pub links: BTreeMap<u32, Hooks<'a>>,
    /// The shaper's classes and the programs of its far end, or `None` for no shaper.
    pub shaper: Option<(&'a Shape, Hooks<'a>)>,
    /// The egress shaping of other links, by interface index.
    pub shapes: BTreeMap<u32, Shape>,
    /// The index of the link to put in promiscuous mode.
    pub promiscuous: Option<u32>,
    pub routes: BTreeSet<Route>,
    /// The routing of marked packets into IPsec, if that is needed.
    pub seal: Option<Seal>,
    /// If set, programs are only attached to links that have none. Nothing is replaced or removed.
    pub is_partial: bool,
}

/// The errors of an `apply`, for each part of `Desired`.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Outcomes {
    pub tunnel: Option<String>,
    pub annex: Option<String>,
    pub shaper: Option<String>,
    pub seal: Option<String>,
    pub links: BTreeMap<u32, String>,
    pub shapes: BTreeMap<u32, String>,
    pub routes: Vec<String>,
}

/// The host's network state, kept current by netlink events.
pub struct Kernel {
    netlink: Netlink,
    watch: Watch,
    stale: Stale,
    links: BTreeMap<u32, Link>,
    readings: u64,
    resyncs: u64,
    addresses: Vec<(u32, IpNet)>,
    /// The filters of the links that have been read since their last event.
    attached: BTreeMap<u32, Found>,
    /// A cache of route lookups: whether each address has a route. A change of links or addresses clears it.
    routes: BTreeMap<IpAddr, bool>,
    /// The filters that this process last attached, to tell a repair from a change.
    written: BTreeMap<u32, Attached>,
    /// The links that have been shaped, with their classes if those have been read since their last event.
    shapes: BTreeMap<u32, Option<shape::Held>>,
    /// The last routes that were applied without an error, and whether they may have changed since.
    own_routes: Option<(BTreeSet<Route>, bool)>,
    speed: Option<(u32, Option<u32>)>,
    applied_ipsec: ipsec::AppliedIpsec,
    had_tunnel: bool,
    /// The service namespace, and the index of the link to it.
    annex: Option<(Arc<Annex>, u32)>,
    is_own_xdp: fn(u32) -> bool,
    /// A cache of the answers of `is_own_xdp`, by program identifier.
    xdp_owners: BTreeMap<u32, bool>,
    written_xdp: Option<(u32, u32)>,
    has_stale_programs: bool,
    repairs: u64,
}

impl Kernel {
    /// Reads the host's state. It subscribes to events first, so that no change is missed.
    ///
    /// `is_own_xdp` says whether the XDP program with an identifier is southd's.
    pub async fn open(is_own_xdp: fn(u32) -> bool) -> Result<Self, Error> {
        let mut kernel = Self {
            watch: Watch::open()?,
            netlink: Netlink::open()?,
            stale: Stale::everything(),
            links: BTreeMap::new(),
            readings: 0,
            resyncs: 0,
            addresses: Vec::new(),
            attached: BTreeMap::new(),
            routes: BTreeMap::new(),
            written: BTreeMap::new(),
            shapes: BTreeMap::new(),
            own_routes: None,
            speed: None,
            applied_ipsec: None,
            had_tunnel: false,
            annex: None,
            is_own_xdp,
            xdp_owners: BTreeMap::new(),
            written_xdp: None,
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

    pub fn tunnel(&self) -> Option<&Link> {
        self.link_named(TUNNEL_NAME).filter(|link| link.is_tunnel)
    }

    /// The service namespace, and the index of the link to it.
    pub fn annex(&self) -> Option<&(Arc<Annex>, u32)> {
        self.annex.as_ref()
    }

    /// The end of the shaper's veth pair that queues packets.
    pub fn shaper(&self) -> Option<&Link> {
        self.link_named(SHAPER_NAMES[0])
    }

    /// A link's speed in Mbit/s, if its driver knows it.
    pub fn speed_of(&mut self, name: &str) -> Option<u32> {
        let index = self.link_named(name)?.index;
        self.speed.take_if(|(known, _)| *known != index);
        self.speed.get_or_insert_with(|| (index, speed::read(name))).1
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
    pub fn distrust(&mut self) {
        self.stale.all_links = true;
        self.stale.addresses = true;
    }

    /// Starts a periodic resync. The next `refresh` reads the addresses and the links that are down, as the
    /// kernel sends no event when such a link changes. Every so often it reads all links.
    pub fn audit(&mut self) {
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
        if stale.addresses || !stale.links.is_empty() {
            self.routes.clear();
            self.speed = None;
            self.own_routes.iter_mut().for_each(|(routes, is_stale)| *is_stale = !routes.is_empty());
            self.applied_ipsec.iter_mut().for_each(|(seal, is_stale)| *is_stale = seal.is_some());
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
        Ok(())
    }

    /// Brings the kernel to the `desired` state, and returns the errors.
    pub async fn apply(&mut self, desired: &Desired<'_>) -> Outcomes {
        let mut outcomes = Outcomes::default();
        self.has_stale_programs = false;
        if !desired.is_partial {
            outcomes.tunnel = self.apply_tunnel(desired.tunnel).await.err().map(|error| error.to_string());
            outcomes.annex =
                self.apply_service_netns(desired.annex).await.err().map(|error| error.to_string());
            outcomes.shaper = self.apply_shaper(desired.shaper).await.err().map(|error| error.to_string());
            outcomes.routes =
                self.apply_routes(&desired.routes).await.unwrap_or_else(|error| vec![error.to_string()]);
        }
        let others = self.links().filter(|link| !is_own_link(&link.name));
        for index in others.map(|link| link.index).collect::<Vec<_>>() {
            let hooks = desired.links.get(&index).copied().unwrap_or_default();
            let mut result = self.apply_hooks(index, hooks, desired.is_partial).await;
            if result.is_ok() && !desired.is_partial {
                result =
                    self.apply_xdp(index, desired.xdp.filter(|xdp| xdp.0 == index).map(|xdp| xdp.1)).await;
                if let Some(link) = self.links.get_mut(&index) {
                    result = result
                        .and(promiscuous::set(&self.netlink, link, desired.promiscuous == Some(index)).await);
                }
                let shaped = self.apply_shape(index, desired.shapes.get(&index)).await;
                outcomes.shapes.extend(
                    shaped.err().filter(|error| !error.is_gone()).map(|error| (index, error.to_string())),
                );
            }
            match result {
                Err(error) if !error.is_gone() => outcomes.links.extend([(index, error.to_string())]),
                _ => {}
            }
        }
        if !desired.is_partial {
            outcomes.seal = self.apply_ipsec(desired.seal).await.err().map(|error| error.to_string());
        }
        outcomes
    }

    async fn apply_routes(&mut self, wanted: &BTreeSet<Route>) -> Result<Vec<String>, Error> {
        let (is_same, is_stale) =
            self.own_routes.take().map_or((false, true), |(made, stale)| (made == *wanted, stale));
        if is_stale || !is_same {
            let (refused, changed) = route::apply(wanted).await?;
            self.repairs += if is_same { changed } else { 0 };
            self.routes.clear();
            let explain = |(route, cause): (&Route, _)| {
                format!("{} via {}: {cause}", route.destination, route.next_hop)
            };
            if !refused.is_empty() {
                return Ok(refused.iter().map(explain).collect());
            }
        }
        self.own_routes = Some((wanted.clone(), false));
        Ok(Vec::new())
    }

    async fn apply_shape(&mut self, index: u32, wanted: Option<&Shape>) -> Result<(), Error> {
        let may_be_shaped =
            self.shapes.contains_key(&index) || self.links.get(&index).is_some_and(|link| link.has_htb);
        if wanted.is_none() && !may_be_shaped {
            return Ok(());
        }
        let held = match self.shapes.insert(index, None).flatten() {
            Some(held) => held,
            None => shape::read(&self.netlink, index).await?,
        };
        let wanted = wanted.map(crate::shape::held).unwrap_or_default();
        if held != wanted {
            shape::write(&self.netlink, index, &held, &wanted).await?;
        }
        self.shapes.insert(index, Some(wanted));
        Ok(())
    }

    async fn apply_xdp(&mut self, index: u32, wanted: Option<Program<'_>>) -> Result<(), Error> {
        let Some(link) = self.links.get_mut(&index) else { return Ok(()) };
        let is_own = link
            .xdp
            .is_none_or(|held| *self.xdp_owners.entry(held.id).or_insert_with(|| (self.is_own_xdp)(held.id)));
        match (link.xdp, wanted) {
            (_, Some(_)) if !is_own => return Err(Error::XdpTaken),
            (held, Some(program)) if held.map(|held| held.id) != Some(program.id) => {
                let attached = xdp::attach(&self.netlink, index, held, program).await;
                link.xdp = Some(attached.inspect_err(|_| self.has_stale_programs |= held.is_some())?);
                self.repairs += u64::from(self.written_xdp.replace((index, program.id)) == self.written_xdp);
            }
            (Some(held), None) if is_own => {
                xdp::detach(&self.netlink, index, held).await?;
                link.xdp = None;
            }
            _ => {}
        }
        Ok(())
    }

    async fn apply_hooks(&mut self, index: u32, hooks: Hooks<'_>, only_if_bare: bool) -> Result<(), Error> {
        let found = match self.attached.remove(&index) {
            Some(known) => known,
            None => filter::read(&self.netlink, index).await?,
        };
        if found.own == hooks.ids() || (only_if_bare && found.own != Attached::default()) {
            self.attached.insert(index, found);
            return Ok(());
        }
        let is_stale =
            found.own.into_iter().zip(hooks.ids()).any(|(held, wanted)| held.is_some() && held != wanted);
        let written = filter::write(&self.netlink, index, found.own, hooks).await;
        written.inspect_err(|error| self.has_stale_programs |= is_stale && !error.is_gone())?;
        self.attached.insert(index, Found { own: hooks.ids(), ..found });
        self.repairs += u64::from(self.written.insert(index, hooks.ids()) == Some(hooks.ids()));
        Ok(())
    }
}

/// Sets the alias of the link `name` to what `choose` returns for that link and its addresses.
pub async fn set_alias<E: From<Error>>(
    name: &str,
    choose: impl FnOnce(&Link, &[IpNet]) -> Result<String, E>,
) -> Result<(), E> {
    let netlink = Netlink::open()?;
    let link = link::all(&netlink).await?.into_iter().find(|link| link.name == name);
    let link = link.ok_or_else(|| Error::NoLink(name.to_owned()))?;
    let addresses = link::addresses(&netlink).await?.into_iter().filter(|(index, _)| *index == link.index);
    let addresses: Vec<_> = addresses.map(|(_, address)| address).collect();
    let message = LinkUnspec::new_with_index(link.index).alias(choose(&link, &addresses)?).build();
    Ok(netlink.change("set the interface's alias", SetLink(message), 0).await?)
}
