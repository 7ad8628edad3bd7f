//! The three roles of a node: host, MUX and gateway. Each role applies its own plan to its own targets, and `Role`
//! dispatches to the one that this node has. A gateway is a host's switch with tenants' namespaces on it, so a host can
//! be one too. A MUX that shares a host's machine is a node of its own, in the same process.

pub mod gateway;
pub mod host;
pub mod mux;
pub mod programs;

use std::collections::BTreeSet;
use std::net::IpAddr;

use southd_kernel::Kernel;
use southd_plan::{Admission, Admitted, Inputs, News, Plan};
use southd_protocol::goal::Changed;
use southd_protocol::health::Verdict;
use southd_protocol::{Kind, ResourceRef};
use tokio::sync::mpsc;

use self::gateway::node::Gateway;
use self::gateway::slot::GatewaySlot;
use self::gateway::tenant::Tenant;
use self::host::{Activity, Host};
use self::mux::Mux;
use crate::Error;
use crate::config::Config;
use crate::holders::Heard;
use crate::node::counters::{self, Counters};
use crate::node::due::Due;
use crate::node::held_addresses::HeldAddresses;
use crate::node::shares::{Networks, Reading};
use crate::node::step::Step;
use crate::status::{Draft, SharedInputs};

pub enum Role {
    /// A host, a gateway, or both.
    Host(Box<Host>, Box<GatewaySlot>),
    Mux(Box<Mux>),
}

impl Role {
    /// Loads the role's programs, and changes nothing.
    pub fn load(config: &Config, kernel: &Kernel, heard: mpsc::Sender<Heard>) -> Result<Self, Error> {
        Ok(match config.node.kind {
            Kind::LoadBalancerMuxes => Self::Mux(Box::new(Mux::load(config, kernel)?)),
            _ => Self::Host(Box::new(Host::load(config, heard)?), Box::new(GatewaySlot::new(config)?)),
        })
    }

    /// The node's switch and its services. A gateway has them too, and a MUX does not.
    pub fn host(&mut self) -> Option<&mut Host> {
        if let Self::Host(host, _) = self { Some(host) } else { None }
    }

    /// The node's provider addresses, once it has a plan.
    pub fn sources(&self) -> Vec<IpAddr> {
        match self {
            Self::Host(host, _) => host.plan.iter().flat_map(|plan| plan.sources()).collect(),
            Self::Mux(mux) => mux.plan.iter().flat_map(|plan| plan.sources()).collect(),
        }
    }

    pub fn gateway(&self) -> Option<&Gateway> {
        if let Self::Host(_, slot) = self { slot.gateway() } else { None }
    }

    /// Returns whether the goal must be fetched again, since a link has been down. The caller then does that.
    pub fn take_goal_request(&mut self) -> bool {
        let Self::Host(_, slot) = self else { return false };
        slot.gateway_mut().is_some_and(|gateway| gateway.fence.take_request())
    }

    pub fn tenants(&self) -> impl Iterator<Item = (&ResourceRef, &Tenant)> {
        self.gateway().into_iter().flat_map(|gateway| &gateway.tenants)
    }

    /// Plans as much of `news` as fits in the tables. With `None`, it retries what is withheld.
    pub fn admit(
        &mut self,
        admission: &mut Admission,
        inputs: &mut Inputs<'_>,
        news: Option<News>,
    ) -> Admitted {
        fn admit(
            plan: &mut Option<impl Plan>,
            admission: &mut Admission,
            inputs: &mut Inputs<'_>,
            news: Option<News>,
        ) -> Admitted {
            match news {
                Some(news) => admission.admit(plan, inputs, news),
                None => admission.retry(plan, inputs),
            }
        }

        match self {
            Self::Host(host, _) => admit(&mut host.plan, admission, inputs, news),
            Self::Mux(mux) => admit(&mut mux.plan, admission, inputs, news),
        }
    }

    /// Divides the tables that traffic fills among the networks of a new plan.
    pub fn share(&mut self, networks: &Networks) {
        match self {
            Self::Host(host, _) => host.share(networks),
            Self::Mux(mux) => mux.share(networks),
        }
    }

    /// How much each network uses of the tables that traffic fills.
    pub fn usage(&self) -> Result<Reading, southd_vswitch::Error> {
        match self {
            Self::Host(host, _) => host.usage(),
            Self::Mux(mux) => Reading::of(mux.target().shares()),
        }
    }

    /// Makes the targets match the plan. Returns false if work remains.
    pub async fn apply(&mut self, step: &Step<'_>, changed: &[Changed], kernel: &mut Kernel) -> bool {
        match self {
            Self::Host(host, slot) => slot.apply(host, step, changed, kernel).await,
            Self::Mux(mux) => mux.apply(step, kernel).await,
        }
    }

    /// The resources whose part of the plan has been made again since the last call.
    pub fn take_replanned(&mut self) -> BTreeSet<ResourceRef> {
        match self {
            Self::Host(host, _) => host.take_replanned(),
            Self::Mux(mux) => mux.take_replanned(),
        }
    }

    /// The inputs that any resource's state may depend on. It is `None` if all states must be worked out at each step,
    /// as on a gateway.
    pub fn shared_inputs(&self, step: &Step<'_>) -> Option<SharedInputs> {
        match self {
            Self::Host(host, slot) => host.shared_inputs(step).filter(|_| slot.is_empty()),
            Self::Mux(mux) => mux.shared_inputs(step),
        }
    }

    /// The findings of the resources that this node reports on and that are `due`, as of the last `apply`.
    pub fn findings(&self, step: &Step<'_>, due: Due) -> Draft<'_> {
        match self {
            Self::Mux(mux) => mux.findings(step, due),
            Self::Host(host, slot) => {
                let mut draft = host.findings(step, due);
                slot.add_findings(host, step, &mut draft);
                draft
            }
        }
    }

    /// The addresses that the node wants announced by ARP and neighbour discovery.
    pub fn held_addresses(&self, step: &Step<'_>) -> HeldAddresses {
        match self {
            Self::Mux(mux) => mux.holding.clone(),
            Self::Host(..) if !step.has_goal => HeldAddresses::unknown(),
            Self::Host(host, _) => {
                host.held_addresses().and(self.gateway().map(Gateway::held_addresses).unwrap_or_default())
            }
        }
    }

    /// The health of a host's own back ends, once each has been checked.
    pub fn verdicts(&mut self, node: &ResourceRef) -> Option<Vec<Verdict>> {
        self.host()?.verdicts(node)
    }

    /// Whether `verdicts` has returned any since the start.
    pub fn has_reported_health(&self) -> bool {
        matches!(self, Self::Host(host, _) if host.is_warm)
    }

    /// Waits until a health check, a tunnel or a BGP peer changes. It is cancel safe.
    pub async fn changed(&mut self) {
        match self {
            Self::Host(host, slot) => tokio::select! {
                () = host.changed() => {}
                () = slot.changed() => {}
            },
            Self::Mux(mux) => mux.changed().await,
        }
    }

    /// Makes the next `apply` read the kernel back, and repair any difference.
    pub fn request_resync(&mut self, thorough: bool) {
        match self {
            Self::Host(host, slot) => {
                host.request_resync(thorough);
                slot.request_resync();
            }
            Self::Mux(mux) => mux.request_resync(thorough),
        }
    }

    /// Whether someone has emptied one of its BPF maps, which should not wait for the next resync.
    pub fn has_drifted(&mut self) -> bool {
        match self {
            Self::Host(host, _) => host.has_drifted(),
            Self::Mux(mux) => mux.has_drifted(),
        }
    }

    /// Whether the programs of the previous agent are still attached.
    pub fn is_taking_over(&self) -> bool {
        match self {
            Self::Host(host, _) => host.is_taking_over(),
            Self::Mux(mux) => mux.is_taking_over(),
        }
    }

    fn gateway_repairs(&self) -> u64 {
        self.gateway().map_or(0, |gateway| gateway.tenant_netns.repairs)
    }

    /// A cheap summary of the traffic so far. A MUX has none, because its rates change with time alone, and so has a node
    /// whose proxies count on their own.
    pub fn activity(&self, repairs: u64) -> Option<Activity> {
        match self {
            Self::Host(..) if self.gateway().is_some_and(|gateway| !gateway.instances.is_empty()) => None,
            Self::Host(host, _) => host.activity(repairs + self.gateway_repairs()),
            Self::Mux(_) => None,
        }
    }

    pub fn counters(&mut self, step: &Step<'_>, repairs: u64) -> Result<Counters, southd_vswitch::Error> {
        let repairs = repairs + self.gateway_repairs();
        match self {
            Self::Host(host, slot) => {
                let mut all = host.counters(step, repairs)?;
                slot.gateway().iter().for_each(|gateway| gateway.instances.add_counters(&mut all));
                Ok(counters::sharded(all))
            }
            Self::Mux(mux) => mux.counters(step, repairs),
        }
    }
}
