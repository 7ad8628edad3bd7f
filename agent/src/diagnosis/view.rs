//! A read-only view of the agent, from which every diagnostic command is answered.

use southd_plan::effective_rules::{self, EffectiveRule};
use southd_plan::{HostPlan, LocalNic, Summary};
use southd_protocol::goal::Goal;
use southd_protocol::status::Status;
use southd_protocol::text::quoted;
use southd_protocol::{Id, Kind, ResourceRef};

use crate::Error;
use crate::node::step::Step;
use crate::role::Role;
use crate::role::host::Host;
use crate::status::States;

/// The agent's goal, role and states, as of its last `reconcile`.
pub struct View<'a> {
    pub step: Step<'a>,
    pub role: &'a Role,
    pub states: &'a States,
}

pub(super) fn no_goal() -> Error {
    Error::Incomplete("the agent has no goal yet; `southd status` says why".into())
}

impl View<'_> {
    pub(super) fn goal(&self) -> &Goal {
        self.step.validated.goal()
    }

    /// The node's switch and its services. A gateway has them too, and a MUX does not.
    pub(super) fn host(&self) -> Option<&Host> {
        match self.role {
            Role::Host(host, _) => Some(host),
            Role::Mux(_) => None,
        }
    }

    pub(super) fn nics(&self) -> impl Iterator<Item = (&ResourceRef, &LocalNic)> {
        self.host()
            .and_then(Host::plan)
            .into_iter()
            .flat_map(HostPlan::nics)
            .map(|(name, nic)| (name, &**nic))
    }

    /// The load balancers and public addresses in force here.
    pub(super) fn lb_services(&self) -> impl Iterator<Item = (&ResourceRef, &Summary)> {
        let mux = if let Role::Mux(mux) = self.role { mux.plan() } else { None };
        let of_mux = mux
            .into_iter()
            .flat_map(|plan| plan.lb_services())
            .map(|(owner, lb_service)| (owner, &lb_service.summary));
        of_mux.chain(self.host().and_then(Host::plan).into_iter().flat_map(HostPlan::lb_services))
    }

    /// The messages that say why a resource is not `Success`.
    pub(super) fn troubles(&self, reference: &ResourceRef) -> Vec<String> {
        let state = self.states.get(reference).filter(|state| state.status != Status::Success);
        state.iter().flat_map(|state| &state.detailed_info).map(|detail| detail.message.clone()).collect()
    }

    /// The effective rules of a NIC of this host.
    pub fn rules(&self, name: &Id) -> Result<Vec<EffectiveRule>, Error> {
        let nic = self.goal().get(self.local(name)?).ok_or_else(|| Error::Usage("that is no NIC".into()))?;
        Ok(effective_rules::of_nic(self.goal(), nic))
    }

    /// Finds a NIC of this host by its `resourceId` or `instanceId`, or a virtual gateway of this gateway.
    pub(super) fn local(&self, name: &Id) -> Result<&ResourceRef, Error> {
        let (nic, tenant) =
            (self.goal().nic_named(name), ResourceRef { kind: Kind::VirtualGateways, id: name.clone() });
        self.nics().map(|(own, _)| own).find(|own| **own == tenant || Some(*own) == nic).ok_or_else(|| {
            let home =
                nic.and_then(|it| self.goal().get::<southd_protocol::resources::Nic>(it)?.server.as_ref());
            Error::Incomplete(match home {
                _ if self.host().is_none() => format!("{} is a MUX, and has no NIC", self.step.node),
                Some(server) => format!("the NIC {} is on {server}; ask there", quoted(name.as_str())),
                None => format!(
                    "{} has no NIC {}; `southd ports` lists them",
                    self.step.node,
                    quoted(name.as_str())
                ),
            })
        })
    }
}
