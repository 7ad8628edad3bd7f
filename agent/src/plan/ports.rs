//! Which interface is which NIC's port.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};

use southd_protocol::ResourceRef;
use southd_protocol::goal::Goal;
use southd_protocol::resources::SwitchManager;
use southd_protocol::resources::managers::PortDefault;
use southd_protocol::status::{Finding, StateCode};

use super::{Facts, PortFacts};

#[derive(Debug, Default, PartialEq)]
pub struct Ports {
    pub of_nic: BTreeMap<ResourceRef, PortFacts>,
    /// The interfaces that get the switch's programs. One that has no entry in its tables is blocked.
    pub managed: BTreeSet<u32>,
    pub findings: Vec<Finding>,
}

impl Ports {
    pub fn plan(goal: &Goal, facts: &Facts) -> Self {
        let leaves_alone =
            goal.all::<SwitchManager>().any(|(_, manager)| manager.port_default == PortDefault::Allow);
        let mut ports = Self {
            managed: facts.tenant_ports.values().map(|port| port.ifindex).collect(),
            ..Self::default()
        };
        // Of two for one NIC, the older is most likely left over from a VM that was started again.
        let mut candidates: Vec<_> = facts.ports.iter().collect();
        candidates.sort_by_key(|port| Reverse((port.is_running, port.port.ifindex)));
        for port in candidates {
            let nic = port.nic.parse().ok().and_then(|name| goal.nic_named(&name));
            let why = match nic.map(|nic| (nic, ports.of_nic.get(nic))) {
                Some((nic, None)) => {
                    ports.of_nic.insert(nic.clone(), port.clone());
                    None
                }
                Some((nic, Some(first))) => {
                    Some(format!("{:?} is already the port of {nic}", first.interface))
                }
                None if leaves_alone && !port.is_refused => continue,
                None => Some(format!("the goal has no valid NIC {:?}", port.nic)),
            };
            ports.managed.insert(port.port.ifindex);
            let message = why.map(|why| format!("the port {:?} is blocked: {why}", port.interface));
            ports.findings.extend(message.map(|message| Finding::warning(StateCode::PortBlocked, message)));
        }
        ports
    }
}
