//! Resolves a load balancer, or a NIC's public address, into its VIPs, rules, back ends and SNAT port ranges.
//!
//! Hosts, MUXes and the controller all use this one resolver, so they cannot disagree.

use std::collections::{BTreeSet, HashMap};
use std::net::IpAddr;
use std::ops::RangeInclusive;
use std::rc::Rc;

use super::Goal;
use crate::holders::Holders;
use crate::resources::advertisement::Advertisement;
use crate::resources::balancing_rule::{InboundRule, OutboundRule, Target};
use crate::resources::load_balancer::{Frontend, FrontendAddress};
use crate::resources::network_interface::IpConfiguration;
use crate::resources::{LoadBalancer, LogicalNetwork, Nic, Probe, PublicIp, Resource, VirtualNetwork};
use crate::{ChildRef, Id, Kind, Mac, ResourceRef, SubnetRef, Vni, limits};

/// A virtual IP address, with the resources that it comes from.
#[derive(Clone, Copy, Debug)]
pub struct Vip<'a> {
    pub address: IpAddr,
    /// The front end that holds the VIP. A NIC's public address has none.
    pub frontend: Option<&'a Id>,
    pub public: Option<&'a ResourceRef>,
    /// The virtual network of an internal VIP.
    pub network: Option<&'a ResourceRef>,
    pub advertisement: Option<&'a Advertisement>,
}

/// A back end (DIP): one address of a NIC behind a VIP.
#[derive(Clone, Copy, Debug)]
pub struct Backend<'a> {
    pub nic: &'a ResourceRef,
    pub address: IpAddr,
    pub mac: Mac,
    pub network: &'a ResourceRef,
    /// The VNI of the back end's subnet. A logical network has none.
    pub vni: Option<Vni>,
    pub server: Option<&'a ResourceRef>,
    ip: &'a IpConfiguration,
}

impl Backend<'_> {
    pub fn quic_server_id(&self) -> Option<u16> {
        self.ip.quic_server_id()
    }

    /// Its share of a pool's new connections, relative to the other members'.
    pub fn weight(&self) -> u16 {
        self.ip.weight()
    }
}

/// One inbound rule on one VIP, with its back ends.
pub struct Service<'a> {
    pub vip: Vip<'a>,
    /// The rule. A NIC's public address has none, and takes every protocol and port.
    pub rule: Option<&'a InboundRule>,
    pub probe: Option<&'a Probe>,
    /// The back ends of the VIP's address family. Services with the same back ends share the list. A public address that
    /// is bound to a shared address has each NIC that may hold that.
    pub backends: Rc<[Backend<'a>]>,
    /// Whether `backends` is complete, and has not been cut down by `LbService::narrow`.
    pub is_whole: bool,
}

impl<'a> Service<'a> {
    /// For a NIC's public address, the back end that gets its packets.
    pub fn holder(&self, holders: &Holders) -> Option<Backend<'a>> {
        let first = self.backends.first().filter(|_| self.rule.is_none())?;
        let announced = holders.get(first.network, first.address);
        announced
            .and_then(|holder| self.backends.iter().find(|it| *it.nic == holder.nic))
            .or(Some(first))
            .copied()
    }

    /// Whether it chooses among the members of a pool.
    pub fn has_pool(&self) -> bool {
        self.rule.is_some_and(|rule| matches!(rule.target, Target::Pool { .. }))
    }

    /// Whether one of its back ends keeps its open connections, and gets no new ones.
    pub fn drains(&self, backend: &Backend<'_>) -> bool {
        self.has_pool() && backend.weight() == 0
    }

    /// The IP protocols and ports that the service listens on. `None` means any.
    pub fn listeners(&self) -> impl Iterator<Item = (Option<u8>, Option<u16>)> + use<> {
        let everything = self.rule.is_none().then_some((None, None));
        self.rule.map(InboundRule::listeners).into_iter().flatten().chain(everything)
    }
}

/// One of the SNAT port ranges that a back end has under one outbound rule.
pub struct SnatRange<'a> {
    pub vip: Vip<'a>,
    pub rule: &'a OutboundRule,
    pub backend: Backend<'a>,
    pub ports: RangeInclusive<u16>,
}

/// A load balancer or a NIC's public address, with all of its references resolved.
#[derive(Default)]
pub struct LbService<'a> {
    pub vips: Vec<Vip<'a>>,
    pub services: Vec<Service<'a>>,
    pub outlets: Vec<SnatRange<'a>>,
    /// A message for each part that had to be left out, with the reason.
    pub gaps: Vec<String>,
}

impl<'a> LbService<'a> {
    /// Keeps only the back ends that pass `keep`. A node uses it to drop those that it knows nothing about.
    pub fn narrow(&mut self, keep: impl Fn(&Service<'_>, &Backend<'_>) -> bool) {
        for service in &mut self.services {
            if !service.backends.iter().all(|backend| keep(service, backend)) {
                service.backends =
                    service.backends.iter().filter(|backend| keep(service, backend)).copied().collect();
                service.is_whole = false;
            }
        }
    }

    pub fn backends(&self) -> impl Iterator<Item = &Backend<'a>> {
        let balanced = self.services.iter().flat_map(|service| service.backends.iter());
        balanced.chain(self.outlets.iter().map(|snat| &snat.backend))
    }
}

/// The message for two back ends with one QUIC server ID, if there are such.
fn shared_server_id(backends: &[Backend<'_>]) -> Option<String> {
    let mut holders = HashMap::new();
    backends.iter().find_map(|backend| {
        let id = backend.quic_server_id()?;
        let first = holders.insert(id, backend.nic)?;
        Some(format!("{first} and {} have the same quicServerId, {id}, so it leads to neither", backend.nic))
    })
}

impl Goal {
    /// The load balancers and public addresses that may send traffic to a NIC.
    pub fn balancers_of(&self, nic: &ResourceRef) -> impl Iterator<Item = &ResourceRef> + use<'_> {
        let named = self.get::<Nic>(nic).into_iter().flat_map(Nic::balancers);
        let shared = self.get::<Nic>(nic).into_iter().flat_map(|nic| self.shared_public_ips(nic));
        let of_subnets =
            self.get::<Nic>(nic).and_then(Nic::network).into_iter().flat_map(|it| self.snat_balancers(it));
        named
            .chain(shared)
            .chain(of_subnets)
            .chain(self.referrers(nic).filter(|referrer| referrer.kind == Kind::LoadBalancers))
    }

    /// Resolves a load balancer or a NIC's public address. The result is empty for any other resource.
    pub fn lb_service(&self, owner: &ResourceRef) -> LbService<'_> {
        let mut lb_service = LbService::default();
        match self.document(owner).map(|document| (&document.reference, &document.resource)) {
            Some((owner, Resource::LoadBalancer(balancer))) => {
                self.add_balancer(owner, balancer, &mut lb_service)
            }
            Some((owner, Resource::PublicIp(public))) if let Some(address) = &public.address => {
                let mut holders =
                    self.backends(self.nics_of(owner), &mut lb_service.gaps, |ip| ip.public() == Some(owner));
                if let Some(holder) = holders.pop_if(|holder| holder.address.is_ipv4() != address.is_ipv4()) {
                    lb_service.gaps.push(format!("the address of {} is of the other family", holder.nic));
                }
                if let Some(bound) = holders.first().copied() {
                    let candidates =
                        self.candidates(bound.network, bound.address).into_iter().filter_map(|it| {
                            Some(Backend {
                                nic: it.reference,
                                mac: it.nic.mac?,
                                server: it.nic.server.as_ref(),
                                ..bound
                            })
                        });
                    holders =
                        Some(Vec::from_iter(candidates)).filter(|all| !all.is_empty()).unwrap_or(holders);
                    let (address, advertisement) = (*address, public.advertisement.as_deref());
                    let vip =
                        Vip { address, frontend: None, public: Some(owner), network: None, advertisement };
                    lb_service.vips.push(vip);
                    lb_service.services.push(Service {
                        vip,
                        rule: None,
                        probe: None,
                        backends: holders.into(),
                        is_whole: true,
                    });
                }
            }
            _ => {}
        }
        lb_service
    }

    /// The VIP of a front end, or `None` if it has no usable address.
    pub fn vip_of<'a>(&'a self, frontend: &'a Frontend) -> Option<Vip<'a>> {
        let address = match &frontend.address {
            FrontendAddress::Public(reference) => self.get::<PublicIp>(reference)?.address?,
            FrontendAddress::InSubnet(subnet, address) => {
                let address = (*address)?;
                if frontend.network().is_some() {
                    let subnet = self.get::<VirtualNetwork>(&subnet.network)?.subnet(&subnet.id)?;
                    (subnet.prefix.contains(&address) && !subnet.reserves(address)).then_some(())?;
                }
                address
            }
        };
        let of_public = || self.get::<PublicIp>(frontend.public()?)?.advertisement.as_deref();
        Some(Vip {
            address,
            advertisement: frontend.advertisement.as_deref().or_else(of_public),
            frontend: Some(&frontend.id),
            public: frontend.public(),
            network: frontend.network(),
        })
    }

    /// The VNI by which a MUX reaches a back end, or the reason why this address cannot be a back end.
    fn backend_vni(&self, subnet: &SubnetRef, address: IpAddr) -> Result<Option<Vni>, &'static str> {
        if let Some(network) = self.get::<LogicalNetwork>(&subnet.network) {
            let gateway = network.subnet(&subnet.id).and_then(|subnet| subnet.gateway_for(address));
            return gateway.map(|_| None).ok_or("its subnet has no default gateway for the replies");
        }
        let found =
            self.get::<VirtualNetwork>(&subnet.network).and_then(|network| network.subnet(&subnet.id));
        found.map(|subnet| subnet.vni).ok_or("its subnet is missing")
    }

    fn backends<'a>(
        &'a self,
        nics: impl Iterator<Item = (&'a ResourceRef, &'a Nic)>,
        gaps: &mut Vec<String>,
        is_member: impl Fn(&IpConfiguration) -> bool,
    ) -> Vec<Backend<'a>> {
        let mut backends = Vec::new();
        for (reference, nic) in nics {
            for ip in nic.ip_configurations.iter().filter(|ip| is_member(ip)) {
                let network = &ip.subnet.network;
                let placed = ip.address.zip(nic.mac).ok_or("its address is Unmanaged");
                match placed
                    .and_then(|(address, mac)| Ok((address, mac, self.backend_vni(&ip.subnet, address)?)))
                {
                    Ok((address, mac, vni)) => {
                        let server = nic.server.as_ref();
                        backends.push(Backend { nic: reference, address, mac, network, vni, server, ip });
                    }
                    Err(why) => gaps.push(format!("{reference} is left out: {why}")),
                }
            }
        }
        backends
    }

    fn add_balancer<'a>(
        &'a self,
        owner: &ResourceRef,
        balancer: &'a LoadBalancer,
        lb_service: &mut LbService<'a>,
    ) {
        let mut vips = HashMap::new();
        for frontend in &balancer.frontends {
            match self.vip_of(frontend) {
                Some(vip) => vips.extend([(&frontend.id, *lb_service.vips.push_mut(vip))]),
                None => lb_service
                    .gaps
                    .push(format!("the front end {:?} has no usable address", frontend.id.as_str())),
            }
        }
        let is_own = |child: &&ChildRef| child.parent == *owner;
        let members = self.backends(self.nics_of(owner), &mut lb_service.gaps, |ip| {
            ip.pools().iter().chain(ip.nat_rules()).any(|child| is_own(&child))
        });
        let (mut pools, mut claimed) = (HashMap::<_, Vec<_>>::new(), HashMap::new());
        for member in members {
            member
                .ip
                .pools()
                .iter()
                .filter(is_own)
                .for_each(|pool| pools.entry(&pool.id).or_default().push(member));
            claimed.extend(member.ip.nat_rules().iter().filter(is_own).map(|rule| (&rule.id, member)));
        }
        let (mut shared, mut endpoints) = (HashMap::new(), 0);
        let mut is_full = |more: usize, gaps: &mut Vec<String>| {
            endpoints += more;
            let message = || format!("rules past its limit of {} endpoints are left out", limits::ENDPOINTS);
            gaps.extend((endpoints > limits::ENDPOINTS).then(message));
            endpoints > limits::ENDPOINTS
        };
        for rule in &balancer.inbound {
            let (pool, probe, single) = match &rule.target {
                Target::Pool { pool, probe, .. } => (pool.as_ref(), probe.as_ref(), Vec::new()),
                Target::One(_) if let Some(member) = claimed.get(&rule.id) => (None, None, vec![*member]),
                Target::One(named) => {
                    let nic =
                        named.iter().filter_map(|named| Some((&named.parent, self.get(&named.parent)?)));
                    let is_named =
                        |ip: &IpConfiguration| named.as_ref().is_some_and(|named| named.id == ip.id);
                    (None, None, self.backends(nic, &mut lb_service.gaps, is_named))
                }
            };
            let probe = balancer.probes.iter().find(|found| Some(&found.id) == probe);
            for vip in rule.frontends.iter().filter_map(|id| vips.get(id)).copied() {
                let mut fitting = |all: &[Backend<'a>]| -> Rc<[_]> {
                    let fits = |backend: &&Backend<'_>| {
                        backend.address.is_ipv4() == vip.address.is_ipv4()
                            && vip.network.is_none_or(|network| network == backend.network)
                    };
                    let mut fitting: Vec<_> = all.iter().filter(fits).copied().collect();
                    // A packet names its back end by a MAC, so the host could not tell two addresses of one NIC apart.
                    fitting.dedup_by(|later, first| {
                        let message = || {
                            format!(
                                "{} of {} is left out: the NIC is already in the pool",
                                later.address, later.nic
                            )
                        };
                        lb_service.gaps.extend((later.nic == first.nic).then(message));
                        later.nic == first.nic
                    });
                    lb_service.gaps.extend(shared_server_id(&fitting));
                    fitting.into()
                };
                let backends = match pool.and_then(|pool| pools.get_key_value(pool)) {
                    Some((pool, all)) => Rc::clone(
                        shared
                            .entry((*pool, vip.address.is_ipv4(), vip.network))
                            .or_insert_with(|| fitting(all)),
                    ),
                    None => fitting(&single),
                };
                if is_full(1 + backends.len(), &mut lb_service.gaps) {
                    return;
                }
                lb_service.services.push(Service { vip, rule: Some(rule), probe, backends, is_whole: true });
            }
        }
        for rule in balancer.outbound.iter().filter(|rule| rule.has_ports()) {
            let networks: BTreeSet<_> = rule.subnets.iter().map(|subnet| &subnet.network).collect();
            let of_subnets = self.backends(
                networks.into_iter().flat_map(|it| self.nics_of(it)),
                &mut lb_service.gaps,
                |ip| {
                    // An address with no block here may have another way out.
                    let has_block = ip.port_blocks().iter().any(|block| is_own(&&block.frontend));
                    rule.subnets.contains(&ip.subnet)
                        && (has_block || (ip.public().is_none() && ip.pools().is_empty()))
                },
            );
            let members = rule.pool().and_then(|pool| pools.get(pool)).unwrap_or(&of_subnets);
            if is_full(1 + members.len(), &mut lb_service.gaps) {
                return;
            }
            let own_vips: Vec<_> = rule.frontends.iter().filter_map(|id| vips.get(id)).collect();
            for backend in members {
                let mut usable = own_vips
                    .iter()
                    .filter(|vip| vip.address.is_ipv4() == backend.address.is_ipv4())
                    .peekable();
                if usable.peek().is_none() {
                    continue;
                }
                let snat = usable.find_map(|vip| {
                    let blocks = backend.ip.port_blocks().iter().filter(|block| is_own(&&block.frontend));
                    let on_vip = blocks.filter(|block| Some(&block.frontend.id) == vip.frontend);
                    let firsts =
                        on_vip.map(|block| block.first).filter(|first| balancer.has_block_at(*first));
                    let ranges = firsts
                        .take(balancer.max_blocks)
                        .map(|first| first..=first + (balancer.block_size - 1));
                    let ranges = ranges.map(|ports| SnatRange { vip: **vip, rule, backend: *backend, ports });
                    Some(Vec::from_iter(ranges)).filter(|ranges| !ranges.is_empty())
                });
                match snat {
                    Some(snat) => lb_service.outlets.extend(snat),
                    None => lb_service.gaps.push(format!(
                        "{} has no ports for the rule {:?}",
                        backend.nic,
                        rule.id.as_str()
                    )),
                }
            }
        }
    }
}
