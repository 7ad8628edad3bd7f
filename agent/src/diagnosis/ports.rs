//! Builds the answer to `southd ports`: each port with its NIC, its state, and the settings that its guest should have.

use southd_plan::{HostPlan, LocalNic, addresses_of};
use southd_protocol::ResourceRef;
use southd_protocol::resources::Nic;
use southd_protocol::status::Status;

use super::view::{View, no_goal};
use crate::Error;
use crate::control::reports::ports::{PortReport, PortState, with_colons};

impl View<'_> {
    pub fn ports(&self) -> Result<Vec<PortReport>, Error> {
        let host = self
            .host()
            .ok_or_else(|| Error::Incomplete(format!("{} is a MUX, and has no ports", self.step.node)))?;
        let plan = host.plan().ok_or_else(no_goal)?;
        let mut all: Vec<_> =
            plan.nics().iter().map(|(reference, nic)| self.port_of(plan, reference, nic)).collect();
        let (managed, findings) = (plan.ports(), plan.port_findings());
        for port in self
            .step
            .facts
            .ports
            .iter()
            .filter(|it| !plan.nics().values().any(|nic| nic.port == Some(it.port)))
        {
            let (is_blocked, name) =
                (managed.contains(&port.port.ifindex), format!("the port {:?} ", port.interface));
            let reasons = findings.iter().filter_map(|it| it.message.strip_prefix(&name));
            all.push(PortReport {
                interface: Some(port.interface.clone()),
                state: if is_blocked { PortState::Blocked } else { PortState::Unfiltered },
                reasons: reasons.map(|why| format!("it {why}")).collect(),
                ..PortReport::default()
            });
        }
        Ok(all)
    }

    fn port_of(&self, plan: &HostPlan, reference: &ResourceRef, local: &LocalNic) -> PortReport {
        let (goal, facts, nic) = (self.goal(), self.step.facts, self.goal().get::<Nic>(reference));
        let ports = facts.ports.iter().map(|it| (&it.interface, &it.port)).chain(&facts.tenant_ports);
        let interface =
            ports.filter(|(_, port)| local.port == Some(**port)).map(|(name, _)| name.clone()).next();
        let placed: Vec<_> = nic.into_iter().flat_map(|nic| addresses_of(goal, nic)).collect();
        let router = |ipv4| {
            let primary = nic.filter(|nic| !nic.options().is_secondary)?.primary(ipv4)?.address?;
            placed.iter().find(|(own, _)| own.addr() == primary)?.1
        };
        let state = match self.states.get(reference).map(|state| state.status) {
            _ if local.port.is_none() => PortState::Absent,
            None | Some(Status::InProgress) => PortState::InProgress,
            _ if local.blocked => PortState::Blocked,
            Some(Status::Failure) => PortState::Failed,
            _ if !local.is_running => PortState::Down,
            _ => PortState::Ready,
        };
        let lease = local.lease.as_ref();
        PortReport {
            interface,
            nic: Some(reference.clone()),
            network: local.network.clone(),
            state,
            reasons: self.troubles(reference),
            mac: nic.and_then(|nic| nic.mac).map(with_colons),
            addresses: placed.iter().map(|(address, _)| *address).collect(),
            routers: [true, false].into_iter().filter_map(router).collect(),
            mtu: Some(lease.map_or(plan.mtu_of(reference), |lease| lease.mtu.into())),
            dns_servers: lease.map(|lease| lease.dns_servers.clone()).unwrap_or_default(),
            domain: lease.and_then(|lease| lease.domain.clone()),
        }
    }
}
