//! Gives virtual gateways their gateways and addresses, and finds new gateways for those that have lost theirs.
//!
//! Routers send a tunnel address to one gateway, so the virtual gateways that share one stay together.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::net::IpAddr;
use std::sync::Arc;

use serde_json::{Value, json};

use super::candidates::addresses;
use super::claims::{Claim, Claims};
use super::{Derived, Goal};
use crate::read::Entry;
use crate::resources::connection::{CONNECTIONS, Connection, ConnectionType, SOURCE};
use crate::resources::virtual_gateway::ADDRESSES;
use crate::resources::{
    Gateway, GatewayPool, LogicalNetwork, PublicIp, Typed, VirtualGateway, VirtualNetwork,
};
use crate::tree::items;
use crate::{Document, ResourceRef};

/// The virtual gateways on one gateway: how many there are, and the bandwidth that they may use.
#[derive(Clone, Copy, Debug, Default)]
pub struct Load {
    pub tenants: usize,
    pub kbps: u64,
}

/// The goal as it will be after a change, with the load on each gateway.
struct Placer<'a> {
    held: &'a Goal,
    new: BTreeMap<ResourceRef, Arc<Document>>,
    taken: Claims,
    loads: HashMap<ResourceRef, Load>,
    /// The gateway of each tunnel address that is in use.
    tunnel_gateways: HashMap<IpAddr, ResourceRef>,
}

fn lacks_values(tenant: &VirtualGateway) -> bool {
    let is_open =
        |it: &Connection| it.gateway.is_none() || it.ends().is_some_and(|ends| ends.source.is_none());
    tenant.addresses.len() < tenant.subnets.len() || tenant.connections.iter().any(is_open)
}

pub(super) fn allocate(documents: &mut [Arc<Document>], held: &Goal) -> Vec<Derived> {
    let is_open = |document: &Document| VirtualGateway::of(&document.resource).is_some_and(lacks_values);
    if !documents.iter().any(|document| is_open(document)) {
        return Vec::new();
    }
    documents.sort_by(|a, b| a.reference.cmp(&b.reference));
    let (mut placer, mut all) = (Placer::new(documents, held), Vec::new());
    for document in documents.iter_mut().filter(|document| is_open(document)) {
        let Some(tenant) = VirtualGateway::of(&document.resource) else { continue };
        let derived = placer.fill(&document.reference, tenant);
        if let Entry::Valid(filled) =
            document.edited(|json| derived.iter().for_each(|value| value.write(json)))
        {
            *document = filled;
            all.extend(derived);
        }
    }
    all
}

/// A virtual gateway with all of its connections on `gateway`.
pub fn placed_on(document: &Document, gateway: &ResourceRef) -> Entry {
    document.edited(|json| {
        for connection in items(json, CONNECTIONS).into_iter().flatten() {
            if let Some(properties) = connection.get_mut("properties").and_then(Value::as_object_mut) {
                properties.insert("gateway".into(), json!({"resourceRef": gateway}));
            }
        }
    })
}

impl<'a> Placer<'a> {
    fn new(documents: &[Arc<Document>], held: &'a Goal) -> Self {
        let new = documents.iter().map(|document| (document.reference.clone(), document.clone())).collect();
        let mut placer = Self {
            held,
            new,
            taken: Claims::default(),
            loads: HashMap::new(),
            tunnel_gateways: HashMap::new(),
        };
        documents.iter().for_each(|document| placer.taken.add(document));
        let (mut loads, mut tunnel_gateways) = Default::default();
        for (reference, tenant) in placer.all::<VirtualGateway>() {
            // A virtual gateway that is written again without its gateway keeps that, and its tunnel addresses.
            let old = held.get::<VirtualGateway>(reference).filter(|_| tenant.gateway().is_none());
            if let Some(gateway) = tenant.gateway().or(old.and_then(VirtualGateway::gateway)) {
                let sources = tenant.sources().chain(old.into_iter().flat_map(VirtualGateway::sources));
                add_tenant((&mut loads, &mut tunnel_gateways), gateway, tenant.demand(), sources);
            }
        }
        (placer.loads, placer.tunnel_gateways) = (loads, tunnel_gateways);
        placer
    }

    fn get<T: Typed>(&self, reference: &ResourceRef) -> Option<&T> {
        T::of(&self.new.get(reference).or_else(|| self.held.document(reference))?.resource)
    }

    fn all<'b, T: Typed + 'b>(&'b self) -> impl Iterator<Item = (&'b ResourceRef, &'b T)> {
        let new = self
            .new
            .range(ResourceRef::before(T::KIND)..)
            .map_while(|(name, it)| Some((name, T::of(&it.resource)?)));
        self.held.all().filter(|(name, _)| !self.new.contains_key(name)).chain(new)
    }

    fn is_free(&self, claim: &Claim, own: &ResourceRef) -> bool {
        [&self.taken, &self.held.claims]
            .iter()
            .all(|claims| claims.holder(claim).is_none_or(|holder| holder == own))
    }

    fn load(&self, gateway: &ResourceRef) -> Load {
        self.loads.get(gateway).copied().unwrap_or_default()
    }

    /// The pool of a gateway, if that can carry the tenant's connections.
    fn pool_for(&self, tenant: &VirtualGateway, gateway: &ResourceRef) -> Option<&GatewayPool> {
        let name = &self.get::<Gateway>(gateway)?.pool;
        let pool = self.get::<GatewayPool>(name).filter(|_| tenant.pools.contains(name))?;
        tenant.connections.iter().all(|connection| pool.takes(connection.kind())).then_some(pool)
    }

    fn room(&self, gateway: &ResourceRef, pool: &GatewayPool) -> i64 {
        pool.capacity.map_or(i64::MAX, |kbps| kbps as i64) - self.load(gateway).kbps as i64
    }

    fn fill(&mut self, reference: &ResourceRef, tenant: &VirtualGateway) -> Vec<Derived> {
        let (old, mut derived) = (self.held.get::<VirtualGateway>(reference), Vec::new());
        if tenant.addresses.len() < tenant.subnets.len() {
            derived.push(Derived::of(
                reference,
                ADDRESSES,
                json!(self.own_addresses(reference, tenant, old)),
            ));
        }
        let kept =
            old.and_then(VirtualGateway::gateway).filter(|gateway| self.pool_for(tenant, gateway).is_some());
        let counted = tenant.gateway().or(kept);
        let Some(gateway) = counted.cloned().or_else(|| self.choose(reference, tenant)) else {
            return derived;
        };
        let mut sources: Vec<_> = tenant.sources().collect();
        for connection in &tenant.connections {
            let mut derive = |name, value: Value| {
                derived.push(Derived::in_child(reference, CONNECTIONS, &connection.id, name, value))
            };
            if connection.gateway.is_none() {
                derive("gateway", json!({"resourceRef": gateway}));
            }
            let Some(ends) = connection.ends().filter(|ends| ends.source.is_none()) else { continue };
            let before = old
                .filter(|_| kept.is_some())
                .and_then(|old| old.connections.iter().find(|it| it.id == connection.id));
            let before = before
                .and_then(|it| it.ends()?.source)
                .filter(|it| it.is_ipv4() == ends.destination.is_ipv4());
            let offered =
                || self.source(reference, self.pool_for(tenant, &gateway)?, connection, &gateway).ok()?;
            if let Some(source) = before.or_else(offered) {
                derive(SOURCE, json!(source));
                sources.push(source);
            }
        }
        if counted.is_some() {
            self.tunnel_gateways.extend(sources.into_iter().map(|source| (source, gateway.clone())));
        } else if !tenant.connections.is_empty() {
            add_tenant(
                (&mut self.loads, &mut self.tunnel_gateways),
                &gateway,
                tenant.demand(),
                sources.into_iter(),
            );
        }
        derived
    }

    /// The tenant's address in each of its gateway subnets: its BGP router's, the one that it had, or the lowest that is free.
    fn own_addresses(
        &self,
        reference: &ResourceRef,
        tenant: &VirtualGateway,
        old: Option<&VirtualGateway>,
    ) -> Vec<IpAddr> {
        let network = self.get::<VirtualNetwork>(&tenant.network);
        let choose = |id| {
            let subnet = network?.subnet(id)?;
            let of_router = tenant.router.iter().flat_map(|router| &router.addresses);
            let wished = tenant
                .addresses
                .iter()
                .chain(of_router)
                .chain(old.into_iter().flat_map(|old| &old.addresses));
            wished.copied().chain(subnet.prefix.hosts()).find(|address| {
                subnet.prefix.contains(address)
                    && !subnet.reserves(*address)
                    && self.is_free(&Claim::address(&tenant.network, *address), reference)
            })
        };
        tenant.subnets.iter().filter_map(choose).collect()
    }

    /// The address that a tunnel can have on a gateway. It is `None` if the pool has none in that family, and an error if
    /// all are on other gateways.
    fn source(
        &self,
        tenant: &ResourceRef,
        pool: &GatewayPool,
        connection: &Connection,
        gateway: &ResourceRef,
    ) -> Result<Option<IpAddr>, ()> {
        let Some(ends) = connection.ends().filter(|ends| ends.source.is_none()) else { return Ok(None) };
        let in_family = |address: &IpAddr| address.is_ipv4() == ends.destination.is_ipv4();
        let subnets = pool.gre_subnets.iter().filter(|_| connection.kind() == ConnectionType::Gre);
        for (name, subnet) in subnets
            .filter_map(|it| Some((&it.network, self.get::<LogicalNetwork>(&it.network)?.subnet(&it.id)?)))
        {
            let whole =
                subnet.prefix.filter(|_| subnet.pools.is_empty()).map(|it| it.network()..=it.broadcast());
            let ranges = subnet
                .pools
                .iter()
                .map(|(_, range)| range.clone())
                .chain(whole)
                .filter(|range| in_family(range.start()));
            let (seed, reserved) = (tenant.fingerprint(&[]), subnet.reserved());
            let free = ranges.flat_map(|range| addresses(&range, seed, |_| None)).find(|address| {
                let claims = [Claim::ProviderAddress(*address), Claim::address(name, *address)];
                !reserved.contains(address)
                    && !self.tunnel_gateways.contains_key(address)
                    && claims.iter().all(|it| self.is_free(it, tenant))
            });
            if free.is_some() {
                return Ok(free);
            }
        }
        let public =
            pool.public_addresses.iter().filter_map(|it| self.get::<PublicIp>(it)?.address).filter(in_family);
        let best =
            public.map(|address| (self.tunnel_gateways.get(&address).map(|home| home == gateway), address));
        // Prefer an address that this gateway already uses, and then one that no gateway uses.
        match best.max_by_key(|(is_here, _)| is_here.map_or(1, |is_here| 2 * u8::from(is_here))) {
            Some((Some(false), _)) => Err(()),
            best => Ok(best.map(|(_, address)| address)),
        }
    }

    /// Chooses a new tenant's gateway: the one with the most room among those that have tenants. An idle gateway is
    /// chosen only if enough others stay spare.
    fn choose(&self, reference: &ResourceRef, tenant: &VirtualGateway) -> Option<ResourceRef> {
        if let Some(home) = tenant.sources().find_map(|source| self.tunnel_gateways.get(&source)) {
            return Some(home.clone());
        }
        let gateways: Vec<_> = self.all::<Gateway>().collect();
        if let Some((owner, _)) =
            gateways.iter().find(|(_, gateway)| tenant.sources().any(|it| gateway.addresses.contains(&it)))
        {
            return Some((*owner).clone());
        }
        let candidates = gateways.iter().filter_map(|(name, gateway)| {
            let (pool, is_idle) = (self.pool_for(tenant, name)?, self.load(name).tenants == 0);
            let siblings = || gateways.iter().filter(|(_, other)| other.pool == gateway.pool);
            let idle = siblings().filter(|(other, _)| self.load(other).tenants == 0).count();
            let fits = (!is_idle || idle > pool.spares || idle == siblings().count())
                && self.room(name, pool) >= tenant.demand() as i64
                && tenant.connections.iter().all(|it| self.source(reference, pool, it, name).is_ok());
            fits.then(|| (is_idle, -self.room(name, pool), *name))
        });
        candidates.min().map(|(.., name)| name.clone())
    }
}

/// Counts a tenant's load and its tunnel addresses as being on `gateway`.
fn add_tenant(
    (loads, tunnel_gateways): (&mut HashMap<ResourceRef, Load>, &mut HashMap<IpAddr, ResourceRef>),
    gateway: &ResourceRef,
    kbps: u64,
    sources: impl Iterator<Item = IpAddr>,
) {
    let load = loads.entry(gateway.clone()).or_default();
    (load.tenants, load.kbps) = (load.tenants + 1, load.kbps + kbps);
    tunnel_gateways.extend(sources.map(|source| (source, gateway.clone())));
}

impl Goal {
    pub fn load_of(&self, gateway: &ResourceRef) -> Load {
        let demands = self.tenants_of(gateway).map(|(_, tenant)| tenant.demand());
        demands.fold(Load::default(), |load, kbps| Load { tenants: load.tenants + 1, kbps: load.kbps + kbps })
    }

    /// Chooses a new gateway among the `fit` ones for each tenant of a `lost` gateway that can move.
    ///
    /// It prefers a spare gateway that has room. Otherwise it takes the one with the most room, even if that is too little.
    pub fn plan_failover<'a>(
        &'a self,
        lost: &ResourceRef,
        fit: &[&'a ResourceRef],
    ) -> Vec<(&'a ResourceRef, &'a ResourceRef)> {
        let (mut placer, mut moves) = (Placer::new(&[], self), Vec::new());
        // A tunnel that ends at the gateway's own address cannot move, as its site would go on sending there.
        let can_move = |tenant: &VirtualGateway| {
            tenant.connections.iter().any(|it| it.ends().is_none_or(|ends| ends.source.is_some()))
        };
        let mut waiting: Vec<_> = self.tenants_of(lost).filter(|(_, tenant)| can_move(tenant)).collect();
        while let Some(first) = waiting.pop() {
            let (mut group, mut sources) = (vec![first], first.1.sources().collect::<BTreeSet<_>>());
            while let Some(at) =
                waiting.iter().position(|(_, other)| other.sources().any(|it| sources.contains(&it)))
            {
                sources.extend(group.push_mut(waiting.swap_remove(at)).1.sources());
            }
            let kbps: u64 = group.iter().map(|(_, tenant)| tenant.demand()).sum();
            let candidates = fit.iter().filter_map(|name| {
                let pools: Option<Vec<_>> =
                    group.iter().map(|(_, tenant)| placer.pool_for(tenant, name)).collect();
                let room = placer.room(name, pools?.first()?);
                let is_spare = room >= kbps as i64 && self.tenants_of(name).next().is_none();
                sources.iter().all(|it| self.may_tunnel_from(name, *it)).then_some((
                    is_spare,
                    is_spare && placer.load(name).tenants > 0,
                    room,
                    *name,
                ))
            });
            let Some((.., target)) = candidates.max() else { continue };
            add_tenant((&mut placer.loads, &mut placer.tunnel_gateways), target, kbps, sources.into_iter());
            moves.extend(group.into_iter().map(|(tenant, _)| (tenant, target)));
        }
        moves
    }
}
