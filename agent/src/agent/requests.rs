//! What the agent does for the commands that ask it.

use southd_protocol::counters::describe;
use southd_protocol::status::{Observed, Report, ResourceReport};

use southd_protocol::{Kind, ResourceRef};

use super::Agent;
use crate::Error;
use crate::commands::bgp::BgpReport;
use crate::commands::routes::RouteReport;
use crate::control::{Question, Request};
use crate::plan::effective;
use crate::role::{Mux, Role};

impl Agent {
    fn mux(&mut self) -> Result<&mut Mux, Error> {
        match &mut self.role {
            Role::Mux(mux) => Ok(mux),
            Role::Host(_) => {
                Err(Error::Incomplete(format!("{} is a host, and only a MUX can be drained", self.node)))
            }
            Role::Gateway(_) => {
                Err(Error::Incomplete(format!("{} is a gateway, and only a MUX can be drained", self.node)))
            }
        }
    }

    async fn bgp(&self) -> Result<BgpReport, Error> {
        let (speaker, is_drained) = match &self.role {
            Role::Mux(mux) => (mux.speaker(), mux.is_drained()),
            Role::Gateway(gateway) => (&gateway.speaker, false),
            Role::Host(_) => {
                return Err(Error::Incomplete(format!(
                    "{} is a host, and only a MUX or a gateway speaks BGP",
                    self.node
                )));
            }
        };
        Ok(BgpReport { is_drained, routes: speaker.routes().await, peers: speaker.summary().peers })
    }

    /// Those of a gateway's tenants, or of a host's networks.
    fn routes(&self) -> Vec<RouteReport> {
        let report = |(name, routes): (&ResourceRef, _)| RouteReport { resource_ref: name.clone(), routes };
        let networks = self
            .states
            .keys()
            .filter(|it| it.kind == Kind::VirtualNetworks && self.node.kind == Kind::Servers);
        let networks = networks.map(|network| (network, effective::of_network(self.goal(), network)));
        self.role
            .tenants()
            .map(|(name, tenant)| (name, tenant.routes()))
            .chain(networks)
            .map(report)
            .collect()
    }

    /// Does what a request asks for before the next `reconcile`. Gives it back unless that failed.
    pub fn prepare_for(&mut self, request: Request) -> Option<Request> {
        if let Question::Drain { undo } = request.question
            && let Err(error) = self.mux().and_then(|mux| mux.set_drained(!undo))
        {
            request.answer(Err::<(), _>(error));
            return None;
        }
        Some(request)
    }

    pub async fn answer(&mut self, request: Request) {
        match request.question {
            Question::Status => request.answer(Ok(self.report())),
            Question::Bgp => request.answer(self.bgp().await),
            Question::Routes => request.answer(Ok(self.routes())),
            Question::Drain { .. } => request.answer(self.mux().map(|mux| mux.speaker().summary().peers)),
        }
    }

    fn report(&mut self) -> Report {
        let (counters, mut tenants) = (self.counters(), self.tenant_states());
        let resources = self.states.iter().map(|(reference, state)| {
            let counters = counters.get(reference).map(describe).unwrap_or_default();
            ResourceReport {
                resource_ref: reference.clone(),
                properties: Observed {
                    configuration_state: state.clone(),
                    counters,
                    tenant: tenants.remove(reference),
                },
            }
        });
        let revision = self.position.as_ref().map_or(0, |position| position.revision);
        Report { node: Some(self.node.clone()), revision, resources: resources.collect() }
    }
}
