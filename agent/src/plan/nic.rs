//! The NICs that are on this host, and whether each may pass traffic.

use std::collections::{BTreeMap, BTreeSet};

use southd_protocol::ResourceRef;
use southd_protocol::goal::Goal;
use southd_protocol::resources::{Nic, VirtualNetwork};
use southd_protocol::status::{Finding, StateCode};
use southd_vswitch::Port;

use super::ports::Ports;
use super::{Facts, PORT_ALIAS, PortFacts};

#[derive(Debug, PartialEq)]
pub struct LocalNic {
    /// The virtual network in which this host switches it, if it does.
    pub network: Option<ResourceRef>,
    /// Names its flows and counters. A NIC that moves to another network starts afresh.
    pub id: u64,
    pub port: Option<Port>,
    pub is_running: bool,
    pub blocked: bool,
    /// Its own ACLs and its subnets'. One that the goal lacks blocks it.
    pub acls: BTreeSet<ResourceRef>,
    pub findings: Vec<Finding>,
}

pub(super) fn id(nic: &ResourceRef, network: Option<&ResourceRef>) -> u64 {
    nic.fingerprint(&[&network.map_or(0, |network| network.fingerprint(&[])).to_string()])
}

pub fn plan(
    node: &ResourceRef,
    goal: &Goal,
    facts: &Facts,
    tenant_mtu: u32,
    ports: &Ports,
) -> BTreeMap<ResourceRef, LocalNic> {
    let with_port =
        ports.of_nic.keys().filter_map(|reference| Some((reference, goal.get::<Nic>(reference)?)));
    let concerned: BTreeMap<_, _> = goal.nics_of(node).chain(with_port).collect();
    let plan = |(reference, nic): (&ResourceRef, &Nic)| {
        let port = ports.of_nic.get(reference);
        let mut local = LocalNic {
            network: None,
            id: id(reference, nic.network()),
            is_running: port.is_some_and(|port| port.is_running),
            port: port.map(|port| port.port),
            blocked: true,
            acls: BTreeSet::new(),
            findings: Vec::new(),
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
                local
                    .findings
                    .push(Finding::in_progress("the controller has not placed it on this host yet"));
            }
            _ => local.admit(reference, nic, goal, port),
        }
        if let Some(PortFacts { interface, mtu: Some(mtu), .. }) = port
            && *mtu < tenant_mtu
        {
            let message = format!(
                "its port {interface:?} has the MTU {mtu}, and loses larger packets; set it to {tenant_mtu}"
            );
            local.findings.push(Finding::warning(StateCode::PolicyConfigurationFailureOnVfp, message));
        }
        (reference.clone(), local)
    };
    concerned.into_iter().map(plan).collect()
}

impl LocalNic {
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
        if nic.server.is_none() {
            let message = "it has no server, and only a controller can tell other hosts that it is here";
            self.findings.push(Finding::warning(StateCode::HostUnreachable, message));
        }
        let network = nic.network().and_then(|reference| goal.get::<VirtualNetwork>(reference));
        let subnets: Option<Vec<_>> =
            nic.ip_configurations.iter().map(|ip| network?.subnet(&ip.subnet.id)).collect();
        let obstacle = match (nic.network(), subnets) {
            (None, _) => Some("it has no IP configuration".to_owned()),
            (Some(network), None) => {
                Some(format!("it is in {network}, and this version of southd switches only virtual networks"))
            }
            (Some(network), Some(subnets)) => {
                self.network = Some(network.clone());
                self.acls.extend(goal.acls_of(nic).cloned());
                let encrypted = subnets.iter().any(|subnet| subnet.encrypted);
                encrypted.then(|| {
                    "its subnet has encryptionEnabled, and this version of southd cannot encrypt".to_owned()
                })
            }
        };
        self.blocked = obstacle.is_some() || self.acls.iter().any(|acl| goal.document(acl).is_none());
        self.findings.extend(obstacle.map(|message| match port {
            Some(_) => Finding::failure(StateCode::PortBlocked, message),
            None => warning(message),
        }));
    }
}
