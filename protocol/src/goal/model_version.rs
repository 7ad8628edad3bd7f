//! Finds the settings of a NIC or a load balancer that an older agent would ignore. Such an agent reports `Success` all the same, so the
//! controller must correct it.

use std::net::IpAddr;

use super::{Goal, LbService};
use crate::Kind;
use crate::resources::network_interface::DEFAULT_WEIGHT;
use crate::resources::route_table::Route;
use crate::resources::virtual_network::AddressMode;
use crate::resources::{Acl, LoadBalancer, Nic, RouteTable, VirtualNetwork};

/// The version of the resource model. It rises when agents learn to enforce a new property.
pub const MODEL_VERSION: u32 = 1;

impl LbService<'_> {
    /// A setting that a MUX with this version of the model does not enforce.
    pub fn ignored_by_version(&self, version: u32) -> Option<&'static str> {
        if version >= MODEL_VERSION {
            return None;
        }
        let mut weights = self.services.iter().filter(|it| it.has_pool()).flat_map(|it| it.backends.iter());
        let settings = [
            ("its back ends' loadBalancerWeight", weights.any(|it| it.weight() != DEFAULT_WEIGHT)),
            (
                "enableQuicRouting",
                self.services.iter().any(|it| it.rule.is_some_and(|rule| rule.routes_quic)),
            ),
            ("bgpAdvertisement", self.vips.iter().any(|vip| vip.advertisement.is_some())),
        ];
        settings.into_iter().find_map(|(name, is_set)| is_set.then_some(name))
    }
}

impl Goal {
    /// Whether a NIC is behind a load balancer with settings that release 0.1.0 ignores on a host.
    fn has_new_balancing(&self, nic: &Nic) -> bool {
        let is_weighted = nic.ip_configurations.iter().any(|ip| ip.weight() != DEFAULT_WEIGHT);
        nic.balancers().filter_map(|it| self.get::<LoadBalancer>(it)).any(|balancer| {
            let is_internal = balancer.frontends.iter().any(|it| it.network().is_some());
            balancer.probes.iter().any(|probe| probe.http != Default::default())
                || (is_internal && (is_weighted || balancer.inbound.iter().any(|rule| rule.routes_quic)))
        })
    }

    /// A setting that concerns a NIC, and that an agent with this version of the model does not enforce.
    pub fn ignored_by_version(&self, version: u32, nic: &Nic) -> Option<&'static str> {
        if version >= MODEL_VERSION {
            return None;
        }
        let network = nic.network().and_then(|network| self.get::<VirtualNetwork>(network));
        let mut rules = self.acls_of(nic).filter_map(|acl| self.get::<Acl>(acl)).flat_map(|acl| &acl.rules);
        let subnets = || nic.ip_configurations.iter().filter_map(|ip| network?.subnet(&ip.subnet.id));
        let has_dhcp_options = nic.options().dhcp.is_some()
            || subnets().any(|it| it.dhcp.is_some() || it.address_mode != AddressMode::Stateful)
            || network.and_then(|it| it.dhcp.as_ref()).is_some_and(|it| it.has_more_than_dns());
        let is_balanced = |route: &Route| {
            let is_vip = |hop: &IpAddr| {
                nic.network()
                    .and_then(|it| self.holder_of(it, *hop))
                    .is_some_and(|it| it.kind == Kind::LoadBalancers)
            };
            route.appliances().len() > 1 || route.appliances().iter().any(is_vip)
        };
        let mut routes =
            subnets().filter_map(|it| self.get::<RouteTable>(it.routes.as_ref()?)).flat_map(|it| &it.routes);
        let has_subnet_snat = nic.network().is_some_and(|it| self.snat_balancers(it).next().is_some());
        let settings = [
            ("the outbound NAT rule for its network's subnets", has_subnet_snat),
            ("its load balancers' weights, QUIC routing or probes' options", self.has_new_balancing(nic)),
            ("its dscp", nic.options().port.dscp.is_some()),
            ("the several next hops of its routes", routes.any(is_balanced)),
            (
                "its network's allowedAddressPairs",
                nic.network().is_some_and(|it| self.sharing_nics(it).next().is_some()),
            ),
            ("its subnet's defaultGateways", subnets().any(|it| it.router() != it.first_host())),
            ("its dhcpOptions or ipv6AddressMode", has_dhcp_options),
            ("its securityTags", nic.has_security_tags),
            ("its network's edgeAccessControlList", network.is_some_and(|it| it.has_edge_acl)),
            ("the lists, tags, protocols or ICMP types in its ACLs", rules.any(|rule| !rule.is_plain())),
        ];
        settings.into_iter().find_map(|(name, is_set)| is_set.then_some(name))
    }
}
