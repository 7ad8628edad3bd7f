//! One virtual network, as this host's switch sees it.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::sync::Arc;

use ipnet::IpNet;
use southd_protocol::goal::Goal;
use southd_protocol::resources::acl::Direction;
use southd_protocol::resources::network_interface::IpConfiguration;
use southd_protocol::resources::{Acl, VirtualNetwork};
use southd_protocol::status::{Finding, StateCode};
use southd_protocol::{Mac, ResourceRef, Vni};
use southd_vswitch::{Address, Filter, FilterId, Local, Member, Network, Place, Subnet};

use super::LocalNic;
use super::acl::{self, Tags};
use super::balancing::Additions;

/// A filter that is not in the switch's tables denies everything.
const ABSENT_FILTER: FilterId = FilterId::MAX;

#[derive(Debug, PartialEq)]
pub struct NetworkPlan {
    pub id: u64,
    pub network: Arc<Network<ResourceRef>>,
    pub filters: BTreeMap<FilterId, Arc<(ResourceRef, Filter)>>,
    /// The ACLs of its local NICs, with their hit counters.
    pub acls: BTreeMap<ResourceRef, Arc<(ResourceRef, Vec<u64>)>>,
    /// The provider addresses that it tunnels to.
    pub hosts: BTreeSet<IpAddr>,
    pub findings: Vec<Finding>,
}

impl NetworkPlan {
    pub fn plan(
        reference: &ResourceRef,
        goal: &Goal,
        local: &BTreeMap<ResourceRef, LocalNic>,
        peers: &BTreeMap<ResourceRef, IpAddr>,
        additions: &Additions,
    ) -> Option<Self> {
        let network = goal.get::<VirtualNetwork>(reference)?;
        let mut builder = Builder::new(goal, network);
        let (mut members, mut unreachable) = (Vec::new(), BTreeSet::new());
        for (owner, nic) in goal.nics_of(reference) {
            let place = match (local.get(owner).filter(|local| local.network.is_some()), &nic.server) {
                (Some(local), _) => Place::Local(Box::new(to_local(local, additions))),
                (None, Some(server)) if peers.contains_key(server) => Place::Remote(peers[server]),
                (None, server) => {
                    unreachable.extend(server);
                    continue;
                }
            };
            let mut addresses = Vec::with_capacity(nic.ip_configurations.len());
            addresses.extend(nic.ip_configurations.iter().filter_map(|ip| builder.address(ip, &place)));
            members.extend(nic.mac.map(|mac| Member { owner: owner.clone(), mac: mac.0, addresses, place }));
        }
        members.shrink_to_fit();
        let hosts = members
            .iter()
            .filter_map(|member| if let Place::Remote(host) = member.place { Some(host) } else { None })
            .collect();
        let subnets = network.subnets.iter().map(|subnet| Subnet {
            vni: subnet.vni.map_or(0, Vni::get),
            router: subnet.router(),
            broadcast: if let IpNet::V4(prefix) = subnet.prefix { Some(prefix.broadcast()) } else { None },
        });
        let findings = unreachable.into_iter().map(|server| {
            let why = if goal.document(server).is_some() {
                "has no provider address in this host's family"
            } else {
                "is not in the goal"
            };
            let message = format!("its NICs on {server} cannot be reached: that server {why}");
            Finding::warning(StateCode::HostUnreachable, message)
        });
        let table = Network {
            owner: reference.clone(),
            router_mac: Mac::ROUTER.0,
            subnets: subnets.collect(),
            members,
            vips: (additions.vips.iter())
                .filter_map(|vip| {
                    Some((*vip, network.subnets.iter().position(|subnet| subnet.prefix.contains(vip))?))
                })
                .collect(),
            address_space: if additions.translated.is_empty() {
                Vec::new()
            } else {
                network.address_space.clone()
            },
        };
        let Builder { filters, acls, .. } = builder;
        Some(Self {
            id: reference.fingerprint(&[]),
            network: Arc::new(table),
            filters,
            acls,
            hosts,
            findings: findings.collect(),
        })
    }
}

fn to_local(nic: &LocalNic, additions: &Additions) -> Local {
    let own = || (nic.id, IpAddr::from([0; 4]))..=(nic.id, IpAddr::from([0xff; 16]));
    Local {
        id: nic.id,
        port: nic.port,
        blocked: nic.blocked,
        translated: additions.translated.range(own()).map(|(_, address)| *address).collect(),
        floating: additions.floating.range(own()).map(|((_, vip), address)| (*vip, *address)).collect(),
        aliases: additions.aliases.range(own()).map(|((_, address), alias)| (*address, *alias)).collect(),
    }
}

/// Compiles each ACL once, however many addresses use it.
struct Builder<'a> {
    goal: &'a Goal,
    network: &'a VirtualNetwork,
    tags: Tags,
    compiled: BTreeMap<(&'a ResourceRef, Direction), Option<FilterId>>,
    filters: BTreeMap<FilterId, Arc<(ResourceRef, Filter)>>,
    acls: BTreeMap<ResourceRef, Arc<(ResourceRef, Vec<u64>)>>,
}

impl<'a> Builder<'a> {
    fn new(goal: &'a Goal, network: &'a VirtualNetwork) -> Self {
        let tags = Tags::of(network);
        Self {
            goal,
            network,
            tags,
            compiled: BTreeMap::new(),
            filters: BTreeMap::new(),
            acls: BTreeMap::new(),
        }
    }

    fn address(&mut self, ip: &'a IpConfiguration, place: &Place) -> Option<Address> {
        let index = self.network.subnets.binary_search_by(|subnet| subnet.id.cmp(&ip.subnet.id)).ok()?;
        let subnet = &self.network.subnets[index];
        let mut address = Address { ip: ip.address?, subnet: index, outbound: [None; 2], inbound: [None; 2] };
        match place {
            // Nothing may be sent in the clear to a subnet that asks for encryption.
            Place::Remote(_) if subnet.encrypted => return None,
            Place::Remote(_) => {}
            // A packet meets the ACL that is nearer to its sender first.
            Place::Local(_) => {
                address.outbound =
                    [&ip.acl, &subnet.acl].map(|acl| self.filter(acl.as_ref()?, Direction::Outbound));
                address.inbound =
                    [&subnet.acl, &ip.acl].map(|acl| self.filter(acl.as_ref()?, Direction::Inbound));
            }
        }
        Some(address)
    }

    fn filter(&mut self, reference: &'a ResourceRef, direction: Direction) -> Option<FilterId> {
        // The NIC is blocked too, but by other entries, which may be written later.
        let Some(acl) = self.goal.get::<Acl>(reference) else { return Some(ABSENT_FILTER) };
        *self.compiled.entry((reference, direction)).or_insert_with(|| {
            let counters = self.acls.entry(reference.clone());
            let counters =
                counters.or_insert_with(|| Arc::new((reference.clone(), acl::hit_counters(reference, acl))));
            let filter = acl::filter(acl, direction, &self.tags, &counters.1)?;
            let id = filter.id();
            self.filters.insert(id, Arc::new((reference.clone(), filter)));
            Some(id)
        })
    }
}
