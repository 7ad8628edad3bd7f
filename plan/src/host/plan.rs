//! `HostPlan`, and the methods by which the agent reads it. `replan.rs` makes and updates it.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::sync::Arc;

use southd_protocol::health::Check;
use southd_protocol::resources::Probe;
use southd_protocol::status::Finding;
use southd_protocol::{Id, Mac, ResourceRef};
use southd_tables::dns::Directory;
use southd_tables::kernel::Route;
use southd_tables::switch::{SplitTables, Tables, on_service_link};

use crate::balancing::{Balancing, PoolMember};
use crate::encryption::{Encryption, IpsecMarks};
use crate::host_network::HostNetwork;
use crate::mirror::Mirrors;
use crate::nic::Nics;
use crate::qos::Qos;
use crate::replanned::Replanned;
use crate::underlay::Underlay;
use crate::{Facts, LocalNic, Ports, Summary};

/// All that a host should hold, worked out from the goal.
#[derive(Debug, PartialEq)]
pub struct HostPlan {
    pub(super) node: ResourceRef,
    pub(super) facts: Facts,
    pub(super) underlay: Underlay,
    pub(super) ports: Ports,
    /// Each local NIC as planned from its own resource, before mirrors, QoS and services are added.
    pub(super) drafts: Nics,
    /// Each local NIC with those added.
    pub(super) nics: Nics,
    pub(super) mirrors: Mirrors,
    pub(super) qos: Qos,
    pub(super) directory: Option<Arc<Directory>>,
    pub(super) balancing: Balancing,
    /// The networks that have a NIC on this host, and their peers. `networks` has the plan of each.
    pub(super) carried: BTreeSet<ResourceRef>,
    pub(super) networks: BTreeMap<ResourceRef, HostNetwork>,
    pub(super) ipsec_marks: IpsecMarks,
    pub(super) encryption: Encryption,
    pub(super) replanned: Replanned,
}

impl HostPlan {
    /// What the switch should hold, in one piece. It takes time in proportion to the networks' sizes.
    pub fn tables(&self) -> Tables<ResourceRef> {
        self.split_tables().merged()
    }

    /// What the switch should hold, with the remote NICs kept apart. It is far cheaper than `tables` to make and to
    /// apply.
    pub fn split_tables(&self) -> SplitTables<ResourceRef> {
        let mut tables = Tables::new(Arc::clone(&self.underlay.host));
        (tables.nat, tables.groups) = (self.balancing.nat.clone(), self.balancing.groups());
        tables.mirrors = self.mirrors.tables.clone();
        let parts = || self.networks.values();
        tables.networks = parts().map(|part| (part.plan.id, part.plan.network.clone())).collect();
        tables.tags = parts().filter_map(|part| Some((part.plan.id, part.tags()?.clone()))).collect();
        let filters = parts().flat_map(|part| &part.plan.filters.tables);
        tables.filters =
            self.mirrors.filters.iter().chain(filters).map(|(id, it)| (*id, it.clone())).collect();
        // The last counter is a default's, which every ACL has, and no other shares.
        let acls = parts().flat_map(|part| part.plan.filters.acls.values());
        tables.hit_counters = acls.filter_map(|it| Some((*it.1.last()?, it.clone()))).collect();
        for (vlan, port) in self.bridged() {
            Arc::make_mut(tables.vlans.entry(vlan).or_default()).insert(port);
        }
        SplitTables { tables, remote: parts().map(|part| (part.plan.id, part.remote().clone())).collect() }
    }

    /// The VLAN and the interface index of each open port on a logical network.
    pub fn bridged(&self) -> impl Iterator<Item = (u16, u32)> {
        self.nics.values().filter_map(|nic| nic.vlan.zip(nic.open_port()))
    }

    /// The provider address, or VTEP, of each other node.
    pub fn peers(&self) -> &BTreeMap<ResourceRef, IpAddr> {
        &self.underlay.peers
    }

    pub fn sources(&self) -> Vec<IpAddr> {
        self.underlay.sources()
    }

    pub fn uses_nvgre(&self) -> bool {
        self.underlay.host.uses_nvgre
    }

    /// The sources of this host's tunnel packets.
    pub fn tunnel_sources(&self) -> Vec<IpAddr> {
        let host = &self.underlay.host;
        host.source4.map(IpAddr::V4).into_iter().chain(host.source6.map(IpAddr::V6)).collect()
    }

    /// Whether any other node is reached by IPv6.
    pub fn tunnels_in_ipv6(&self) -> bool {
        self.underlay.host.tunnels_in_ipv6
    }

    /// Whether the host takes packets for its NICs' public sides from the wire, with no MUX.
    pub fn takes_direct(&self) -> bool {
        !self.balancing.nat.direct.is_empty()
    }

    /// The public addresses that the host announces itself, for lack of a MUX, each with its resource.
    pub fn public_addresses(&self) -> impl Iterator<Item = (IpAddr, &ResourceRef)> {
        let whole = self.balancing.nat.direct.iter().filter(|((_, block), _)| block.is_none());
        whole.map(|((address, _), (owner, _))| (*address, owner))
    }

    /// The indexes of the ports that need a block of the host's ports for SNAT.
    pub fn snat_ports(&self) -> &BTreeSet<u32> {
        &self.balancing.host_snat.ports
    }

    /// Whether the goal has no MUX.
    pub fn lacks_mux(&self) -> bool {
        self.balancing.lacks_mux
    }

    /// Whether packets of IPv6 leave by NAT.
    pub fn translates_ipv6(&self) -> bool {
        let nat = &self.balancing.nat;
        nat.outbound.keys().any(|(_, private, _)| private.is_ipv6())
            || nat.inbound.iter().any(|((_, at), (_, to))| at.vip.is_ipv6() && !to.is_internal)
    }

    pub fn encryption(&self) -> &Encryption {
        &self.encryption
    }

    pub fn qos(&self) -> &Qos {
        &self.qos
    }

    pub fn provider_routes(&self) -> &BTreeSet<Route> {
        &self.underlay.routes
    }

    /// The directory for flow logs, if this host keeps any.
    pub fn flow_log_directory(&self) -> Option<&str> {
        self.underlay.flow_log_directory.as_deref()
    }

    /// What the DNS server should know, if any guest may ask it.
    pub fn directory(&self) -> Option<&Arc<Directory>> {
        self.directory.as_ref().filter(|directory| !directory.clients.is_empty())
    }

    /// The metered subnets, which are those with a local NIC: each meter's key, network and subnet.
    pub fn meters(&self) -> impl Iterator<Item = (u64, &ResourceRef, &Id)> {
        self.networks.iter().flat_map(|(network, part)| {
            part.plan.meters.iter().map(move |(key, subnet)| (*key, network, subnet))
        })
    }

    /// The load balancers and public addresses in force on this host.
    pub fn lb_services(&self) -> impl Iterator<Item = (&ResourceRef, &Summary)> {
        self.balancing.lb_services.iter().map(|(owner, part)| (owner, &part.summary))
    }

    /// The local NICs that are in a pool, each after its load balancer.
    pub fn pool_members(&self) -> impl Iterator<Item = (&ResourceRef, &ResourceRef, &PoolMember)> {
        let all = self.balancing.lb_services.iter();
        all.flat_map(|(owner, part)| part.members.iter().map(move |(nic, member)| (owner, nic, member)))
    }

    /// The local NICs that have a block of SNAT ports, with their numbers in the switch.
    pub fn snat_nics(&self) -> impl Iterator<Item = (&ResourceRef, u64)> {
        let rules = self.balancing.nat.outbound.iter().filter(|(_, (_, rule))| rule.block.is_some());
        let ids: BTreeSet<_> = rules.map(|((nic, ..), _)| *nic).collect();
        let nics = (!ids.is_empty()).then(|| self.nics.iter()).into_iter().flatten();
        nics.filter(move |(_, nic)| ids.contains(&nic.id)).map(|(reference, nic)| (reference, nic.id))
    }

    /// The local back ends and next hops. One that has a health check comes with it, and with the alias address to send it to.
    pub fn checks(&self) -> impl Iterator<Item = (&Check, Option<(&Probe, IpAddr)>)> {
        let next_hops = self.networks.values().flat_map(|part| &part.plan.checks).map(|check| (check, None));
        let backends =
            self.balancing.lb_services.values().flat_map(|part| &part.checks).map(|(check, local)| {
                let alias = self.nics.get(&check.nic).and_then(|nic| nic.aliases.get(&check.address));
                let alias = alias.map(|alias| on_service_link(check.address.is_ipv6(), *alias));
                (check, local.probe.as_ref().zip(alias))
            });
        backends.chain(next_hops)
    }

    /// Whether the host needs the service link, for health checks or for DNS.
    pub fn needs_service_link(&self) -> bool {
        self.nics.values().any(|nic| !nic.aliases.is_empty())
    }

    /// The addresses that this host needs a route to. A public VIP stands for its clients, whom DSR replies reach by
    /// the same routers.
    pub fn destinations(&self) -> impl Iterator<Item = IpAddr> {
        let vips = self.lb_services().flat_map(|(_, summary)| &summary.vips).filter(|vip| !vip.is_internal);
        self.tunnels().map(|(_, host)| host).chain(vips.map(|vip| vip.address))
    }

    /// The interfaces that get the switch's programs.
    pub fn ports(&self) -> BTreeSet<u32> {
        self.ports.managed()
    }

    /// The NICs that are on this host, or have a port here.
    pub fn nics(&self) -> &BTreeMap<ResourceRef, Arc<LocalNic>> {
        &self.nics
    }

    /// The networks of this host's NICs, each with its findings.
    pub fn networks(&self) -> impl Iterator<Item = (&ResourceRef, &[Finding])> {
        self.networks
            .iter()
            .filter(|(_, part)| part.plan.has_locals)
            .map(|(reference, part)| (reference, part.findings.as_slice()))
    }

    /// Each local NIC's `LocalNic::id`, with its network's number.
    pub fn nic_networks(&self) -> impl Iterator<Item = (u64, u64)> {
        self.networks
            .values()
            .flat_map(|part| part.plan.network.locals().map(|local| (local.id, part.plan.id)))
    }

    /// Each network that has NICs on this host, with each of its shared addresses and the MAC that is used for it now.
    pub fn shared_addresses(&self) -> impl Iterator<Item = (&ResourceRef, IpAddr, Mac)> {
        self.networks.iter().filter(|(_, part)| part.plan.has_locals).flat_map(|(network, part)| {
            let singles = part
                .plan
                .network
                .sharing
                .addresses
                .iter()
                .filter(|(it, _)| it.prefix_len() == it.max_prefix_len());
            singles.map(move |(address, shared)| (network, address.addr(), Mac(shared.mac)))
        })
    }

    /// Each network with each VTEP that it tunnels to.
    pub fn tunnels(&self) -> impl Iterator<Item = (&ResourceRef, IpAddr)> {
        self.networks
            .iter()
            .flat_map(|(reference, part)| part.hosts.iter().map(move |host| (reference, *host)))
    }

    /// The largest IP packet that a tenant may send.
    pub fn mtu(&self) -> u32 {
        self.underlay.host.mtu
    }

    /// The MTU of one local NIC. It is lower than `mtu` if its network must leave room for IPsec.
    pub fn mtu_of(&self, nic: &ResourceRef) -> u32 {
        let network = self.nics.get(nic).and_then(|nic| nic.network.as_ref());
        self.underlay.host.tenant_mtu(network.is_some_and(|network| self.ipsec_marks.of(network).is_some()))
    }

    /// The ACLs in force on this host, with their hit counters in the order of `hit_counter_names`.
    pub fn acls(&self) -> BTreeMap<&ResourceRef, &[u64]> {
        self.networks
            .values()
            .flat_map(|part| &part.plan.filters.acls)
            .map(|(acl, counters)| (acl, counters.1.as_slice()))
            .collect()
    }

    /// What keeps this host from reaching the others.
    pub fn underlay_findings(&self) -> &[Finding] {
        &self.underlay.findings
    }

    /// The findings of blocked ports that belong to no NIC.
    pub fn port_findings(&self) -> Vec<Finding> {
        self.ports.findings()
    }
}
