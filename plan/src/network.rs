//! Plans one network for this host's switch: its subnets, its routes, its gateway and its local NICs.
//!
//! Its NICs on other hosts are in `remote_nics.rs`.

use std::collections::{BTreeMap, BTreeSet};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::sync::Arc;

use ipnet::IpNet;
use itertools::Itertools;
use southd_dhcp::Service;
use southd_protocol::health::Check;
use southd_protocol::resources::network_interface::IpConfiguration;
use southd_protocol::resources::quotas::Table;
use southd_protocol::resources::{DnsServer, LogicalNetwork, Nic, VirtualGateway, VirtualNetwork};
use southd_protocol::status::{Finding, StateCode};
use southd_protocol::{Id, Mac, ResourceRef, Vni};
use southd_tables::switch::{
    Dhcp, FilterId, Guards, Local, Member, Network, Place, Sharing, Subnet, on_vlan,
};

use crate::LocalNic;
use crate::acl::{Filters, ServiceTags};
use crate::address_pairs;
use crate::black_holes::BlackHole;
use crate::entries::Entries;
use crate::network_inputs::NetworkInputs;
use crate::routes::Routing;
use crate::sharing::{self, Watched};

const UNSPECIFIED: [IpAddr; 2] = [IpAddr::V4(Ipv4Addr::UNSPECIFIED), IpAddr::V6(Ipv6Addr::UNSPECIFIED)];

#[derive(Debug, PartialEq)]
pub struct NetworkPlan {
    pub id: u64,
    pub network: Arc<Network<ResourceRef>>,
    pub filters: Filters,
    /// The next hops of its routes, each with its network. The plan is stale once a NIC gains or loses one of these
    /// addresses.
    pub next_hops: BTreeSet<(ResourceRef, IpAddr)>,
    /// The route tables and servers whose health decides which next hops its routes use.
    pub(crate) health_sources: BTreeSet<ResourceRef>,
    /// The next hops on this host, whose health it reports.
    pub(crate) checks: BTreeSet<Check>,
    pub(crate) watched: Watched,
    /// The provider address of its virtual gateway, if that is on another node.
    pub gateways: BTreeSet<IpAddr>,
    /// The subnets that have a local NIC, by their meters.
    pub meters: BTreeMap<u64, Id>,
    /// Whether it has a NIC on this host. If not, it is here only as another network's peer.
    pub has_locals: bool,
    pub findings: Vec<Finding>,
    /// The table entries that it needs, without those of its filters.
    pub(crate) entries: Entries,
    /// How many routes it has from each resource.
    route_sources: BTreeMap<ResourceRef, usize>,
}

fn broadcast(prefix: IpNet) -> Option<Ipv4Addr> {
    if let IpNet::V4(prefix) = prefix { Some(prefix.broadcast()) } else { None }
}

/// The address of an IP configuration. An unmanaged one gives the unspecified address of each family, which means any.
fn addresses_of(ip: &IpConfiguration) -> impl Iterator<Item = IpAddr> {
    ip.address.into_iter().chain(UNSPECIFIED.into_iter().filter(|_| ip.address.is_none()))
}

impl NetworkPlan {
    pub(crate) fn plan(reference: &ResourceRef, inputs: &NetworkInputs<'_>) -> Option<Self> {
        let mut network = Network::new(reference.clone(), Mac::ROUTER.0);
        let mut plan = Self {
            id: reference.fingerprint(&[]),
            network: Arc::new(Network::new(reference.clone(), Mac::ROUTER.0)),
            filters: Filters::default(),
            next_hops: BTreeSet::new(),
            health_sources: BTreeSet::new(),
            checks: BTreeSet::new(),
            watched: Watched::default(),
            gateways: BTreeSet::new(),
            meters: BTreeMap::new(),
            has_locals: inputs.local.values().any(|nic| nic.network.as_ref() == Some(reference)),
            findings: Vec::new(),
            entries: Entries::default(),
            route_sources: BTreeMap::new(),
        };
        match inputs.goal.get::<VirtualNetwork>(reference) {
            Some(resource) => plan.add_virtual(resource, inputs, &mut network),
            None => plan.add_logical(inputs.goal.get(reference)?, inputs, &mut network),
        }
        if inputs.additions.translated.is_empty() {
            network.address_space = Vec::new();
        }
        network.tagged_ends = plan.filters.tagged_ends;
        network.members.shrink_to_fit();
        plan.network = Arc::new(network);
        let mut entries = Entries::default();
        plan.itemize(&plan.network, |_, more| entries.add(&more));
        Some(Self { entries, ..plan })
    }

    /// Gives `add` its routes' entries and those of `network`, each with the resource that they come from.
    pub(crate) fn itemize(&self, network: &Network<ResourceRef>, mut add: impl FnMut(&ResourceRef, Entries)) {
        self.route_sources.iter().for_each(|(source, count)| add(source, Entries::of(Table::Routes, *count)));
        network.member_demands().for_each(|(member, demand)| add(&member.owner, Entries::named(demand)));
        add(&network.owner, Entries::named(network.demand().into_iter().chain(network.sharing_demand())));
    }

    fn add_virtual(
        &mut self,
        resource: &VirtualNetwork,
        inputs: &NetworkInputs<'_>,
        network: &mut Network<ResourceRef>,
    ) {
        let (goal, reference) = (inputs.goal, &network.owner.clone());
        let (mut routing, mut spaces) = (Routing::default(), vec![resource]);
        let mut hole = BlackHole::default();
        if self.has_locals {
            let peers = goal.peers(reference);
            hole = BlackHole::seen_from(inputs.black_holes, reference, resource);
            routing = Routing::plan(inputs, reference, resource, &peers, &hole);
            spaces.extend(peers.iter().map(|peer| peer.network));
            (self.next_hops, self.health_sources, self.checks) =
                (routing.next_hops, routing.health_sources, routing.checks);
            self.findings = [goal.peering_findings(reference), routing.findings].concat();
            (network.unbilled, network.has_dns) =
                (resource.unbilled.clone(), goal.single::<DnsServer>().is_some());
        }
        network.address_space =
            spaces.iter().flat_map(|it| &it.address_space).chain(&hole.addresses).copied().collect();
        (network.routes, network.next_hops, self.route_sources) =
            (routing.tables, routing.groups, routing.sources);
        let seal = inputs.ipsec_marks.of(reference);
        network.meets_seals = seal.is_some();
        network.subnets.extend(resource.subnets.iter().enumerate().map(|(index, subnet)| Subnet {
            vni: subnet.vni.map_or(0, Vni::get),
            router: subnet.router(),
            broadcast: broadcast(subnet.prefix),
            routes: routing.of_subnets.get(index).copied().flatten(),
            meter: None,
            seal: seal.flatten().filter(|_| subnet.encrypted),
        }));
        let place_of =
            |vip: &IpAddr| Some((*vip, resource.subnets.iter().position(|it| it.prefix.contains(vip))?));
        network.vips = inputs.additions.vips.iter().filter_map(place_of).collect();
        network.sharing = sharing::plan(reference, resource, inputs, &mut self.watched);

        let tags = ServiceTags::of(network);
        if let Some(acl) = resource.edge_acl.as_ref().filter(|_| self.has_locals) {
            network.edge = self.filters.of_edge(goal, &tags, acl, &resource.address_space);
        }
        for (owner, local) in inputs.local.iter().filter(|(_, nic)| nic.network.as_ref() == Some(reference)) {
            let Some(nic) = goal.get::<Nic>(owner) else { continue };
            let place = to_local(
                local,
                nic,
                inputs,
                Some((resource, &network.sharing)),
                &routing.appliances,
                self.filters.of_tags(goal, &tags, nic),
            );
            let mut addresses = Vec::with_capacity(nic.ip_configurations.len());
            for ip in &nic.ip_configurations {
                let found = resource.subnets.binary_search_by(|subnet| subnet.id.cmp(&ip.subnet.id));
                let Some((index, address)) = found.ok().zip(ip.address) else { continue };
                let subnet = &resource.subnets[index];
                let meter = network.subnets[index]
                    .meter
                    .get_or_insert_with(|| reference.fingerprint(&["meter", &subnet.id.folded()]));
                self.meters.insert(*meter, subnet.id.clone());
                addresses.push(self.filters.guard(goal, &tags, address, index, [&ip.acl, &subnet.acl]));
            }
            network.members.extend(nic.mac.map(|mac| Member {
                owner: owner.clone(),
                mac: mac.0,
                addresses,
                place,
            }));
        }
        for (owner, tenant) in goal.tenants_of(reference) {
            network.members.extend(self.add_gateway(owner, tenant, resource, inputs, &tags));
        }
    }

    /// Makes the member for a virtual gateway, which forwards for its sites. Its subnets' ACLs filter that traffic, and
    /// it is not metered.
    fn add_gateway(
        &mut self,
        owner: &ResourceRef,
        tenant: &VirtualGateway,
        resource: &VirtualNetwork,
        inputs: &NetworkInputs<'_>,
        tags: &ServiceTags,
    ) -> Option<Member<ResourceRef>> {
        let place = match (inputs.local(owner), inputs.hosts.get(tenant.gateway()?)) {
            (Some(&LocalNic { id, port, blocked, .. }), _) => Place::Local(Box::new(Local {
                id,
                port,
                blocked,
                forwards_by: tenant.addresses.clone(),
                ..Local::default()
            })),
            (None, Some(host)) => {
                self.gateways.insert(*host);
                Place::Remote(*host)
            }
            (None, None) => {
                let message = format!(
                    "{owner} cannot be reached: {} has no provider address in this host's family",
                    tenant.gateway()?
                );
                self.findings.push(Finding::warning(StateCode::HostUnreachable, message));
                return None;
            }
        };
        let addresses = tenant.addresses.iter().filter_map(|ip| {
            let subnet = resource
                .subnets
                .iter()
                .position(|it| tenant.subnets.contains(&it.id) && it.prefix.contains(ip))?;
            let acl = if matches!(place, Place::Local(_)) { &resource.subnets[subnet].acl } else { &None };
            Some(self.filters.guard(inputs.goal, tags, *ip, subnet, [&None, acl]))
        });
        Some(Member { owner: owner.clone(), mac: Mac::GATEWAY.0, addresses: addresses.collect(), place })
    }

    /// Plans a logical network. Only local NICs are members, because the VLAN itself leads to those on other hosts.
    fn add_logical(
        &mut self,
        resource: &LogicalNetwork,
        inputs: &NetworkInputs<'_>,
        network: &mut Network<ResourceRef>,
    ) {
        network.is_bridged = true;
        network.address_space = resource.subnets.iter().filter_map(|subnet| subnet.prefix).collect();
        network.subnets.extend(resource.subnets.iter().map(|subnet| Subnet {
            vni: on_vlan(subnet.vlan),
            router:
                subnet.prefix.and_then(|prefix| subnet.gateway_for(prefix.addr())).unwrap_or(UNSPECIFIED[1]),
            broadcast: subnet.prefix.and_then(broadcast),
            routes: None,
            meter: None,
            seal: None,
        }));
        let tags = ServiceTags::of(network);
        for (owner, local) in
            inputs.local.iter().filter(|(_, nic)| nic.network.as_ref() == Some(&network.owner))
        {
            let Some(nic) = inputs.goal.get::<Nic>(owner) else { continue };
            let mut addresses = Vec::new();
            for ip in &nic.ip_configurations {
                let Some(index) = resource.subnets.iter().position(|subnet| subnet.id == ip.subnet.id) else {
                    continue;
                };
                let guard =
                    |address| self.filters.guard(inputs.goal, &tags, address, index, [&ip.acl, &None]);
                addresses.extend(addresses_of(ip).map(guard));
            }
            self.watched.add(&nic.options().address_pairs);
            let place = to_local(
                local,
                nic,
                inputs,
                None,
                &BTreeSet::new(),
                self.filters.of_tags(inputs.goal, &tags, nic),
            );
            network.members.extend(nic.mac.map(|mac| Member {
                owner: owner.clone(),
                mac: mac.0,
                addresses,
                place,
            }));
        }
    }
}

fn to_local(
    local: &LocalNic,
    nic: &Nic,
    NetworkInputs { goal, additions, .. }: &NetworkInputs<'_>,
    network: Option<(&VirtualNetwork, &Sharing<ResourceRef>)>,
    appliances: &BTreeSet<IpAddr>,
    tag_filters: [Option<FilterId>; 2],
) -> Place {
    let own = || (local.id, IpAddr::from([0; 4]))..=(local.id, IpAddr::from([0xff; 16]));
    let mirrored = local.mirror_keys.iter().map(|(index, keys)| (&nic.ip_configurations[*index], *keys));
    let (settings, or_none) = (local.settings, |limit: Option<_>| limit.map_or(0, u32::from));
    let translated: Vec<_> = additions.translated.range(own()).map(|(_, address)| *address).collect();
    let own_hops =
        nic.ip_configurations.iter().filter_map(|ip| ip.address).filter(|it| appliances.contains(it));
    let shared_hops =
        appliances.iter().filter(|hop| nic.has_address_pairs() && goal.pair_for(nic, **hop).is_some());
    let shared_hops =
        shared_hops.filter_map(|hop| Some(address_pairs::nearest_subnet(network?.0, nic, (*hop).into())?.1));
    Place::Local(Box::new(Local {
        id: local.id,
        port: local.port,
        blocked: local.blocked,
        allowed: sharing::allowed(goal, nic, network, &translated),
        translated,
        dscp: settings.dscp,
        floating: additions.floating.range(own()).map(|((_, vip), address)| (*vip, *address)).collect(),
        aliases: local.aliases.clone(),
        forwards_by: own_hops.chain(shared_hops).unique().collect(),
        mirrors: mirrored
            .flat_map(|(ip, keys)| addresses_of(ip).map(move |address| (address, keys)))
            .collect(),
        collects: local.collects,
        tag_filters,
        dhcp: local.dhcp_options.as_ref().map_or_else(Default::default, |it| {
            [(&it.ipv4, true), (&it.ipv6, false)].map(|(options, ipv4)| match options.service {
                Service::BuiltIn => Dhcp::Answered,
                Service::Relay { .. } => Dhcp::Relayed,
                Service::Off => {
                    nic.primary(ipv4).and_then(|ip| ip.address).map_or(Dhcp::Answered, Dhcp::Bridged)
                }
            })
        }),
        guards: Guards {
            any_mac: settings.may_spoof_mac,
            any_arp: settings.may_spoof_arp,
            serves_dhcp: settings.may_serve_dhcp,
            storm_limit: or_none(settings.storm_limit),
            flow_limit: or_none(settings.flow_limit),
        },
        queue: local.queue,
    }))
}
