//! What the agent can tell of its data path, beyond status. It changes nothing, but to clear flows when asked to.

pub mod drops;
pub mod flows;
pub mod metrics;
pub mod ports;
pub mod summary;
pub mod tables;

mod frames;
mod host_trace;
mod mux_trace;
mod reasons;
mod story;

use southd_plan::{HostPlan, LocalNic, Summary};
use southd_protocol::diagnosis::{Hop, Onward, Packet};
use southd_protocol::goal::Goal;
use southd_protocol::status::Status;
use southd_protocol::text::quoted;
use southd_protocol::{Id, Kind, ResourceRef};

pub use self::frames::arp_request;
use crate::Error;
use crate::role::{Host, Role};
use crate::status::States;
use crate::step::Step;

/// The agent, as of its last `reconcile`.
pub struct Scene<'a> {
    pub step: Step<'a>,
    pub role: &'a Role,
    pub states: &'a States,
}

pub enum Subject {
    Trace(Packet),
    /// It is traced, and then really sent.
    Send(Packet),
    Receive(Onward),
}

/// It waits for the verifier, so it belongs on a thread of its own.
pub type Tracer = Box<dyn FnOnce() -> Result<Hop, Error> + Send>;

fn no_goal() -> Error {
    Error::Incomplete("the agent has no goal yet; `southd status` says why".into())
}

impl Scene<'_> {
    fn goal(&self) -> &Goal {
        self.step.ledger.goal()
    }

    pub fn tracer(&self, subject: Subject) -> Result<Tracer, Error> {
        match self.role {
            Role::Mux(mux) => mux_trace::prepare(self, mux, subject),
            Role::Host(host) => host_trace::prepare(self, host, subject),
            Role::Gateway(gateway) => host_trace::prepare(self, &gateway.host, subject),
        }
    }

    /// A gateway is one too.
    fn host(&self) -> Option<&Host> {
        match self.role {
            Role::Host(host) => Some(host),
            Role::Gateway(gateway) => Some(&gateway.host),
            Role::Mux(_) => None,
        }
    }

    fn nics(&self) -> impl Iterator<Item = (&ResourceRef, &LocalNic)> {
        self.host()
            .and_then(Host::plan)
            .into_iter()
            .flat_map(HostPlan::nics)
            .map(|(name, nic)| (name, &**nic))
    }

    /// The load balancers and public addresses in force here.
    fn offers(&self) -> impl Iterator<Item = (&ResourceRef, &Summary)> {
        let mux = if let Role::Mux(mux) = self.role { mux.plan() } else { None };
        let of_mux =
            mux.into_iter().flat_map(|plan| plan.offers()).map(|(owner, offer)| (owner, &offer.summary));
        of_mux.chain(self.host().and_then(Host::plan).into_iter().flat_map(HostPlan::offers))
    }

    /// Why a resource is not `Success`.
    fn troubles(&self, reference: &ResourceRef) -> Vec<String> {
        let state = self.states.get(reference).filter(|state| state.status != Status::Success);
        state.iter().flat_map(|state| &state.detailed_info).map(|detail| detail.message.clone()).collect()
    }

    /// A NIC of this host by either of its identifiers, or a virtual gateway of this gateway.
    fn local(&self, name: &Id) -> Result<&ResourceRef, Error> {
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
