//! Finds the settings of a NIC that an older agent would ignore. Such an agent reports `Success` all the same, so the
//! controller must correct it.

use std::net::IpAddr;

use super::Goal;
use crate::Kind;
use crate::resources::route_table::Route;
use crate::resources::virtual_network::AddressMode;
use crate::resources::{Acl, Nic, RouteTable, VirtualNetwork};

/// The version of the resource model. It rises when agents learn to enforce a new property.
pub const MODEL_VERSION: u32 = 1;

impl Goal {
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
