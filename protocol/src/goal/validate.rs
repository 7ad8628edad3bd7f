//! The checks of a resource against the other resources of its goal.

use super::Goal;
use super::claims::Claim;
use super::fault::Fault;
use crate::child_reference::child_path;
use crate::resources::load_balancer::FrontendAddress;
use crate::resources::network_interface::{Allocation, IpConfiguration};
use crate::resources::{LogicalNetwork, Nic, Resource, Typed};
use crate::{Code, Document, Kind, Problem};

/// Why `new` cannot join `goal`, from which its `old` version is already gone.
pub(super) fn against(goal: &Goal, new: &Document, old: Option<&Document>) -> Vec<Problem> {
    let mut claims = Claim::all_of(new);
    let mut faults: Vec<_> =
        claims.iter().filter_map(|claim| conflict(goal, new.reference.kind, claim)).collect();
    let mut has_duplicates = || {
        claims.sort();
        claims.array_windows().any(|[one, next]| one == next)
    };
    match &new.resource {
        Resource::VirtualGateway(_) if has_duplicates() => {
            let message = "share a tunnel's addresses and key, or an IPsec peer";
            faults.push((Code::ResourceInUse, "networkConnections".into(), message.into()));
        }
        Resource::Nic(nic) => {
            faults.extend(nic.ip_configurations.iter().filter_map(|ip| subnet_fault(goal, ip)));
            if has_duplicates() {
                let message = "share a public address, an inbound NAT rule or a port block";
                faults.push((Code::ResourceInUse, "ipConfigurations".into(), message.into()));
            }
            if nic.mac.is_none() {
                let message = "cannot be allocated: the macPools are used up";
                faults.push((Code::ValidationError, "privateMacAddress".into(), message.into()));
            }
        }
        Resource::VirtualNetwork(network) => {
            faults.extend(network.subnets.iter().filter(|subnet| subnet.vni.is_none()).map(|subnet| {
                let property = format!("{}.virtualSubnetId", child_path("subnets", &subnet.id));
                (
                    Code::ValidationError,
                    property,
                    "cannot be allocated: the virtualSubnetIdRange is used up".into(),
                )
            }));
        }
        Resource::PublicIp(public) if public.address.is_none() => {
            let message = "cannot be allocated: no public subnet in the loadBalancerManager's vipIpPools has a free address of its family";
            faults.push((Code::ValidationError, "ipAddress".into(), message.into()));
        }
        Resource::LoadBalancer(balancer) => {
            for frontend in &balancer.frontends {
                if let FrontendAddress::InSubnet(subnet, None) = &frontend.address {
                    let message = format!("cannot be allocated: {subnet} is missing, or has no free address");
                    faults.push((Code::SubnetIsFull, frontend.property("privateIPAddress"), message));
                }
            }
        }
        _ => {}
    }
    if old.is_some() && matches!(new.reference.kind, Kind::VirtualNetworks | Kind::LogicalNetworks) {
        faults.extend(faults_for_its_nics(goal, new));
    }
    faults.into_iter().map(|(code, property, message)| new.error(code, property, message)).collect()
}

/// The fault of a resource of type `kind`, if another already has this claim.
fn conflict(goal: &Goal, kind: Kind, claim: &Claim) -> Option<Fault> {
    let holder = goal.claims.holder(claim)?;
    let children = if kind == Kind::LoadBalancers { "frontendIPConfigurations" } else { "ipConfigurations" };
    let in_child = |name| format!("{children}.{name}");
    let (code, property, value) = match claim {
        Claim::Address(_, ip) if kind == Kind::VirtualGateways => {
            (Code::PrivateIPAddressInUse, "gatewayIPAddresses".into(), format!("{ip} "))
        }
        Claim::PublicIp(_) if kind == Kind::GatewayPools => {
            (Code::PublicIPAddressInUse, "publicIPAddresses".into(), "names an address that ".into())
        }
        Claim::Gateway(_) => {
            (Code::MultipleGatewaysUseSameVnet, "gatewaySubnets".into(), "names a network that ".into())
        }
        Claim::Tunnel(tunnel) => (
            Code::ResourceInUse,
            "networkConnections.greConfiguration.greKey".into(),
            format!("towards {} ", tunnel.1),
        ),
        Claim::IpsecPeer(ip) => {
            (Code::ResourceInUse, "networkConnections.destinationIPAddress".into(), format!("{ip} "))
        }
        Claim::Address(_, ip) => {
            (Code::PrivateIPAddressInUse, in_child("privateIPAddress"), format!("{ip} "))
        }
        Claim::Mac(mac, _) => (Code::InvalidPrivateMacAddress, "privateMacAddress".into(), format!("{mac} ")),
        Claim::Vni(vni) => (Code::InvalidParameterValue, "subnets.virtualSubnetId".into(), format!("{vni} ")),
        Claim::ProviderAddress(ip) => {
            let (code, property) = match kind {
                Kind::PublicIpAddresses => (Code::PublicIPAddressInUse, "ipAddress".into()),
                Kind::LoadBalancers => (Code::PrivateIPAddressInUse, in_child("privateIPAddress")),
                Kind::Gateways => (Code::PrivateIPAddressInUse, "externalIPAddress".into()),
                Kind::LoadBalancerMuxes => (
                    Code::PrivateIPAddressInUse,
                    "routerConfiguration.peerRouterConfigurations.localIPAddress".into(),
                ),
                _ => (Code::PrivateIPAddressInUse, "networkInterfaces.ipConfiguration.ipAddress".into()),
            };
            (code, property, format!("{ip} "))
        }
        Claim::Role(..) => (Code::ResourceInUse, "server".into(), String::new()),
        Claim::NicInstance(id) => (Code::InvalidParameterValue, "instanceId".into(), format!("{id} ")),
        Claim::MirrorPriority(priority) => {
            (Code::InvalidParameterValue, "priority".into(), format!("{priority} "))
        }
        Claim::PublicIp(_) => (Code::PublicIPAddressInUse, in_child("publicIPAddress"), String::new()),
        Claim::NatRule(_) => {
            (Code::InboundNatRuleInUse, in_child("loadBalancerInboundNatRules"), "names a rule that ".into())
        }
        Claim::PortBlock(_, first) => {
            (Code::ResourceInUse, in_child("outboundPortBlocks.firstPort"), format!("{first} "))
        }
    };
    Some((code, property, format!("{value}is in use by {holder}")))
}

/// Why an IP configuration does not fit its subnet, if it does not.
fn subnet_fault(goal: &Goal, ip: &IpConfiguration) -> Option<Fault> {
    match goal.document(&ip.subnet.network) {
        Some(network) => subnet_fault_in(&network.resource, ip),
        None => Some(no_subnet(ip)),
    }
}

fn no_subnet(ip: &IpConfiguration) -> Fault {
    (
        Code::InvalidResourceReference,
        ip.property("subnet"),
        format!("names {}, which is missing or invalid", ip.subnet),
    )
}

fn subnet_fault_in(network: &Resource, ip: &IpConfiguration) -> Option<Fault> {
    let found = match network {
        Resource::VirtualNetwork(network) => network.subnet(&ip.subnet.id).map(|subnet| {
            (Some(subnet.prefix), ip.address.is_some_and(|address| subnet.reserves(address)), true)
        }),
        Resource::LogicalNetwork(network) => network.subnet(&ip.subnet.id).map(|subnet| {
            let reserved = ip.address.is_some_and(|address| subnet.gateways.contains(&address));
            (subnet.prefix, reserved, network.virtualization)
        }),
        _ => None,
    };
    let Some((prefix, reserved, virtualized)) = found else { return Some(no_subnet(ip)) };
    if ip.method == Allocation::Unmanaged {
        let message = "may be Unmanaged only on a logical network without virtualization";
        let code = Code::UnmanagedAllocationMethodNotSupported;
        return virtualized.then(|| (code, ip.property("privateIPAllocationMethod"), message.into()));
    }
    let (code, message) = match (ip.address, prefix) {
        (None, _) => (Code::SubnetIsFull, format!("cannot be allocated: {} has no free address", ip.subnet)),
        (Some(address), Some(prefix)) if !prefix.contains(&address) => {
            (Code::PrivateIPAddressNotInSubnet, format!("{address} is outside {prefix}"))
        }
        (Some(address), _) if reserved => (
            Code::PrivateIPAddressInReservedRange,
            format!("{address} is the subnet's own, its router's or its broadcast address"),
        ),
        _ => return None,
    };
    Some((code, ip.property("privateIPAddress"), message))
}

/// The faults of a network's new version that no longer fits its NICs. There is at most one for each subnet.
fn faults_for_its_nics(goal: &Goal, network: &Document) -> Vec<Fault> {
    let mut faults: Vec<Fault> = Vec::new();
    for (reference, nic) in goal.nics_of(&network.reference) {
        for ip in &nic.ip_configurations {
            let Some((cause, ..)) = subnet_fault_in(&network.resource, ip) else { continue };
            let (code, how) = match cause {
                Code::InvalidResourceReference => (Code::InUseSubnetCannotBeDeleted, "is gone"),
                _ => (Code::InUseSubnetCannotBeUpdated, "no longer fits"),
            };
            let property = child_path("subnets", &ip.subnet.id);
            if !faults.iter().any(|(_, seen, _)| *seen == property) {
                faults.push((code, property, format!("{how}, and {reference} still uses it")));
            }
        }
    }
    faults
}

impl Goal {
    /// The problems with a resource's references, such as one to a resource that is missing.
    ///
    /// They do not keep it out of the goal: a NIC that gains an unusable ACL must be blocked, not left as it was.
    /// `check` and the controller treat them as errors.
    pub fn dangling(&self, document: &Document) -> Vec<Problem> {
        let faults = super::validate_balancing::faults(self, document).into_iter();
        let faults =
            faults.chain(self.peering_faults(&document.reference)).chain(self.gateway_faults(document));
        let faults = faults.chain(Nic::of(&document.resource).and_then(|nic| self.listed_mac_fault(nic)));
        let faults = faults.chain(self.application_pool_faults(document));
        let mut problems: Vec<_> =
            faults.map(|(code, property, message)| document.error(code, property, message)).collect();
        let mut references = document.resource.references();
        references.sort();
        references.dedup();
        for (property, target) in references {
            let underlay = property == "logicalNetwork";
            let code =
                if underlay { Code::InvalidLogicalNetworkReference } else { Code::InvalidResourceReference };
            if self.document(target).is_none() {
                problems.push(document.error(
                    code,
                    property,
                    format!("names {target}, which is missing or invalid"),
                ));
            } else if underlay
                && self.get::<LogicalNetwork>(target).is_some_and(|network| !network.virtualization)
            {
                let message = format!("names {target}, whose networkVirtualizationEnabled is not true");
                problems.push(document.error(code, property, message));
            }
        }
        problems
    }
}
