//! Plans each NIC that is on this host: its port, its network, and whether it may pass traffic.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::sync::Arc;

use southd_dhcp::{Lease, Options};
use southd_protocol::goal::Goal;
use southd_protocol::resources::port_settings::PortSettings;
use southd_protocol::resources::{LogicalNetwork, Nic, Typed, VirtualNetwork};
use southd_protocol::status::{Finding, StateCode};
use southd_protocol::{Kind, Mac, ResourceRef};
use southd_tables::switch::{Host, Port, Queue};

use crate::ports::Ports;
use crate::{Facts, PORT_ALIAS, PortFacts, address_pairs, lease};

/// A NIC's `LocalNic::id`, and one of its addresses.
pub type LocalAddress = (u64, IpAddr);

/// The local NICs. An unchanged NIC is shared between one plan and the next.
pub type Nics = BTreeMap<ResourceRef, Arc<LocalNic>>;

/// A NIC that is placed on this host, or has a port here.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct LocalNic {
    /// The network in which this host switches it, if it does.
    pub network: Option<ResourceRef>,
    /// The key of its flows and counters. It changes if the NIC moves to another network.
    pub id: u64,
    pub port: Option<Port>,
    pub is_running: bool,
    pub blocked: bool,
    /// All ACLs that filter it. If one is missing from the goal, the NIC is blocked.
    pub acls: BTreeSet<ResourceRef>,
    /// Its VLAN, if it is on a logical network. 0 means untagged.
    pub vlan: Option<u16>,
    /// Whether its network, or a peer of that, has an encrypted subnet.
    pub(crate) meets_encryption: bool,
    pub settings: PortSettings,
    pub lease: Option<Lease>,
    pub dhcp_options: Option<Box<Options>>,
    /// The alias of each of its addresses, as a host number on the service link.
    pub aliases: BTreeMap<IpAddr, u16>,
    pub mirrors: BTreeSet<ResourceRef>,
    /// The keys of its mirrors, by the index of the IP configuration.
    pub(crate) mirror_keys: BTreeMap<usize, [u64; 2]>,
    pub(crate) collects: bool,
    pub queue: Option<Queue>,
    pub findings: Vec<Finding>,
}

pub(crate) fn id(nic: &ResourceRef, network: Option<&ResourceRef>) -> u64 {
    nic.fingerprint(&[&network.map_or(0, |network| network.fingerprint(&[])).to_string()])
}

/// Plans one NIC. It is `None` unless the NIC is placed on this host, or has a port here.
pub fn plan(
    reference: &ResourceRef,
    node: &ResourceRef,
    goal: &Goal,
    facts: &Facts,
    host: &Host<ResourceRef>,
    ports: &Ports,
) -> Option<(ResourceRef, Arc<LocalNic>)> {
    let (document, port) = (goal.document(reference)?, ports.of(reference));
    let nic =
        Nic::of(&document.resource).filter(|nic| port.is_some() || nic.server.as_ref() == Some(node))?;
    let reference = &document.reference;
    let mut local = LocalNic {
        id: id(reference, nic.network()),
        is_running: port.is_some_and(|port| port.is_running),
        port: port.map(|port| port.port),
        blocked: true,
        settings: nic.options().port,
        ..LocalNic::default()
    };
    match &nic.server {
        Some(server) if server != node && goal.document(server).is_none() => {
            let message = format!("its port is blocked, because its server {server} is not in the goal");
            local.findings.push(Finding::failure(StateCode::PortBlocked, message));
        }
        Some(server) if server != node => {
            let message = format!("it has a port here, which is blocked because its server is {server}");
            local.findings.push(Finding::warning(StateCode::PortBlocked, message));
        }
        None if facts.has_controller => {
            local.findings.push(Finding::in_progress("the controller has not placed it on this host yet"));
        }
        _ if nic.mac == Some(Mac::MUX) && goal.role_of(node, Kind::LoadBalancerMuxes).is_some() => {
            let message = "its port is blocked, because its MAC is that of this host's MUX; give it another";
            local.findings.push(Finding::failure(StateCode::PortBlocked, message));
        }
        _ => local.admit(reference, nic, goal, port),
    }
    if let Some((vlan, bridge)) =
        local.vlan.filter(|vlan| *vlan != 0).zip(facts.wiring.filtering_bridge.as_ref())
    {
        let message = format!(
            "the bridge {bridge:?} filters VLANs, and may not pass VLAN {vlan}; name the bridge's port as the uplink"
        );
        local.findings.push(Finding::warning(StateCode::PolicyConfigurationFailureOnVfp, message));
    }
    local.meets_encryption = local.network.as_ref().is_some_and(|network| goal.needs_ipsec_headroom(network));
    let tenant_mtu =
        if local.vlan.is_some() { host.uplink_mtu } else { host.tenant_mtu(local.meets_encryption) };
    let lease =
        local.open_port().and_then(|_| lease::plan(goal, nic, local.vlan.is_some(), host, tenant_mtu));
    (local.lease, local.dhcp_options) = lease.map_or((None, None), |(lease, options)| (Some(lease), options));
    if let Some(PortFacts { interface, mtu: Some(mtu), .. }) = port
        && *mtu < tenant_mtu
    {
        let message = format!(
            "its port {interface:?} has the MTU {mtu}, and loses larger packets; set it to {tenant_mtu}"
        );
        local.findings.push(Finding::warning(StateCode::PolicyConfigurationFailureOnVfp, message));
    }
    Some((reference.clone(), Arc::new(local)))
}

impl LocalNic {
    /// The index of its port, if that passes traffic.
    pub fn open_port(&self) -> Option<u32> {
        self.port.filter(|_| !self.blocked).map(|port| port.ifindex)
    }

    fn admit(&mut self, reference: &ResourceRef, nic: &Nic, goal: &Goal, port: Option<&PortFacts>) {
        let warning = |message| Finding::warning(StateCode::PortBlocked, message);
        match port {
            None => {
                let alias = format!("{PORT_ALIAS}{}", reference.id.as_str());
                self.findings.push(warning(format!("no interface has the alias {alias:?}; is its VM off?")));
            }
            Some(port) if !port.is_running => {
                self.findings
                    .push(warning(format!("its port {:?} is down or has no carrier", port.interface)));
            }
            Some(_) => {}
        }
        if nic.server.is_none() && nic.network().is_some_and(|network| network.kind == Kind::VirtualNetworks)
        {
            let message = "it has no server, and only a controller can tell other hosts that it is here";
            self.findings.push(Finding::warning(StateCode::HostUnreachable, message));
        }
        self.findings.extend(address_pairs::findings(goal, nic));
        let obstacle = self.join(nic, goal).err().map(str::to_owned).or_else(|| goal.tags_fault(nic));
        self.blocked = obstacle.is_some() || self.acls.iter().any(|acl| goal.document(acl).is_none());
        self.findings.extend(obstacle.map(|message| match port {
            Some(_) => Finding::failure(StateCode::PortBlocked, message),
            None => warning(message),
        }));
    }

    /// Puts the NIC in its network. An error says why its port must be blocked.
    fn join(&mut self, nic: &Nic, goal: &Goal) -> Result<(), &'static str> {
        let reference = nic.network().ok_or("it has no IP configuration")?;
        goal.document(reference).ok_or("its network is not in the goal")?;
        self.network = Some(reference.clone());
        self.acls.extend(goal.acls_of(nic).cloned());
        let mut subnets = nic.ip_configurations.iter().map(|ip| &ip.subnet.id);
        if let Some(network) = goal.get::<LogicalNetwork>(reference) {
            let vlans: BTreeSet<_> = subnets.filter_map(|id| Some(network.subnet(id)?.vlan)).collect();
            self.vlan = vlans.first().copied();
            return if vlans.len() == 1 { Ok(()) } else { Err("its subnets are on different VLANs") };
        }
        let network = goal.get::<VirtualNetwork>(reference);
        if network.is_some_and(|network| network.has_edge_acl && network.edge_acl.is_none()) {
            return Err("its network's edgeAccessControlList cannot be read");
        }
        match subnets.all(|id| network.is_some_and(|network| network.subnet(id).is_some())) {
            true => Ok(()),
            false => Err("its subnet is not in its network"),
        }
    }
}
