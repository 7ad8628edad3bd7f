//! What the agent does for the commands that ask it.

use southd_protocol::counters::describe;
use southd_protocol::status::{Observed, Report, ResourceReport};

use super::Agent;
use crate::Error;
use crate::commands::bgp::BgpReport;
use crate::control::{Question, Request};
use crate::role::{Mux, Role};

impl Agent {
    fn mux(&mut self) -> Result<&mut Mux, Error> {
        match &mut self.role {
            Role::Mux(mux) => Ok(mux),
            Role::Host(_) => {
                Err(Error::Incomplete(format!("{} is a host, and only a MUX speaks BGP", self.node)))
            }
        }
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
        match (request.question, self.mux()) {
            (Question::Status, _) => request.answer(Ok(self.report())),
            (Question::Bgp, Ok(mux)) => {
                let (routes, peers) = (mux.speaker().routes().await, mux.speaker().summary().peers);
                request.answer(Ok(BgpReport { is_drained: mux.is_drained(), peers, routes }));
            }
            (_, mux) => request.answer(mux.map(|mux| mux.speaker().summary().peers)),
        }
    }

    fn report(&mut self) -> Report {
        let counters = self.counters();
        let resources = self.states.iter().map(|(reference, state)| {
            let counters = counters.get(reference).map(describe).unwrap_or_default();
            ResourceReport {
                resource_ref: reference.clone(),
                properties: Observed { configuration_state: state.clone(), counters },
            }
        });
        let revision = self.position.as_ref().map_or(0, |position| position.revision);
        Report { node: Some(self.node.clone()), revision, resources: resources.collect() }
    }
}
