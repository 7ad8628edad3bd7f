//! The three roles of a node: host, MUX and gateway. Each role applies its own plan to its own targets, and `Role`
//! dispatches to the one that this node has.

pub mod gateway;
pub mod host;
pub mod mux;
pub mod programs;

use std::collections::BTreeSet;

use southd_kernel::Kernel;
use southd_plan::{Admission, Admitted, Inputs, News, Plan};
use southd_protocol::goal::Changed;
use southd_protocol::health::Verdict;
use southd_protocol::{Kind, ResourceRef};

use self::gateway::findings::add_findings;
use self::gateway::node::Gateway;
use self::gateway::tenant::Tenant;
use self::host::{Activity, Host};
use self::mux::Mux;
use crate::Error;
use crate::config::Config;
use crate::node::counters::{self, Counters};
use crate::node::due::Due;
use crate::node::shares::{Networks, Reading};
use crate::node::step::Step;
use crate::status::{Draft, SharedInputs};

pub enum Role {
    Host(Box<Host>),
    Mux(Box<Mux>),
    Gateway(Box<Gateway>),
}

macro_rules! either {
    ($role:expr, $name:ident => $action:expr) => {
        match $role {
            Role::Host($name) => $action,
            Role::Mux($name) => $action,
            Role::Gateway($name) => $action,
        }
    };
}

impl Role {
    /// Loads the role's programs, and changes nothing.
    pub fn load(config: &Config, kernel: &Kernel) -> Result<Self, Error> {
        Ok(match config.node.kind {
            Kind::LoadBalancerMuxes => Self::Mux(Box::new(Mux::load(config, kernel)?)),
            Kind::Gateways => Self::Gateway(Box::new(Gateway::load(config)?)),
            _ => Self::Host(Box::new(Host::load(config)?)),
        })
    }

    /// The node's switch and its services. A gateway has them too, and a MUX does not.
    pub fn host(&mut self) -> Option<&mut Host> {
        match self {
            Self::Host(host) => Some(host),
            Self::Gateway(gateway) => Some(&mut gateway.host),
            Self::Mux(_) => None,
        }
    }

    pub fn tenants(&self) -> impl Iterator<Item = (&ResourceRef, &Tenant)> {
        if let Self::Gateway(gateway) = self { Some(&gateway.tenants) } else { None }.into_iter().flatten()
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
            Self::Host(host) => admit(&mut host.plan, admission, inputs, news),
            Self::Gateway(gateway) => admit(&mut gateway.host.plan, admission, inputs, news),
            Self::Mux(mux) => admit(&mut mux.plan, admission, inputs, news),
        }
    }

    /// Divides the tables that traffic fills among the networks of a new plan.
    pub fn share(&mut self, networks: &Networks) {
        match self {
            Self::Host(host) => host.share(networks),
            Self::Gateway(gateway) => gateway.host.share(networks),
            Self::Mux(mux) => mux.share(networks),
        }
    }

    /// How much each network uses of the tables that traffic fills.
    pub fn usage(&self) -> Result<Reading, southd_vswitch::Error> {
        match self {
            Self::Host(host) => host.usage(),
            Self::Gateway(gateway) => gateway.host.usage(),
            Self::Mux(mux) => Reading::of(mux.target().shares()),
        }
    }

    /// Makes the targets match the plan. Returns false if work remains.
    pub async fn apply(&mut self, step: &Step<'_>, changed: &[Changed], kernel: &mut Kernel) -> bool {
        match self {
            Self::Host(host) => host.apply(step, kernel).await,
            Self::Gateway(gateway) => gateway.apply(step, changed, kernel).await,
            Self::Mux(mux) => mux.apply(step, kernel).await,
        }
    }

    /// The resources whose part of the plan has been made again since the last call.
    pub fn take_replanned(&mut self) -> BTreeSet<ResourceRef> {
        match self {
            Self::Host(host) => host.take_replanned(),
            Self::Gateway(gateway) => gateway.host.take_replanned(),
            Self::Mux(mux) => mux.take_replanned(),
        }
    }

    /// The inputs that any resource's state may depend on. It is `None` if all states must be worked out at each step,
    /// as on a gateway.
    pub fn shared_inputs(&self, step: &Step<'_>) -> Option<SharedInputs> {
        match self {
            Self::Host(host) => host.shared_inputs(step),
            Self::Gateway(_) => None,
            Self::Mux(mux) => mux.shared_inputs(step),
        }
    }

    /// The findings of the resources that this node reports on and that are `due`, as of the last `apply`.
    pub fn findings(&self, step: &Step<'_>, due: Due) -> Draft<'_> {
        match self {
            Self::Host(host) => host.findings(step, due),
            Self::Mux(mux) => mux.findings(step, due),
            Self::Gateway(gateway) => {
                let mut draft = gateway.host.findings(step, due);
                add_findings(step, gateway, &mut draft);
                draft
            }
        }
    }

    /// The health of a host's own back ends, once each has been checked.
    pub fn verdicts(&mut self, node: &ResourceRef) -> Option<Vec<Verdict>> {
        self.host().filter(|_| node.kind == Kind::Servers)?.verdicts(node)
    }

    /// Whether `verdicts` has returned any since the start.
    pub fn has_reported_health(&self) -> bool {
        matches!(self, Self::Host(host) if host.is_warm)
    }

    /// Waits until a health check, a tunnel or a BGP peer changes. It is cancel safe.
    pub async fn changed(&mut self) {
        either!(self, role => role.changed().await)
    }

    /// Makes the next `apply` read the kernel back, and repair any difference.
    pub fn request_resync(&mut self, thorough: bool) {
        either!(self, role => role.request_resync(thorough))
    }

    /// Whether someone has emptied one of its BPF maps, which should not wait for the next resync.
    pub fn has_drifted(&mut self) -> bool {
        match self {
            Self::Host(host) => host.has_drifted(),
            Self::Gateway(gateway) => gateway.host.has_drifted(),
            Self::Mux(mux) => mux.has_drifted(),
        }
    }

    /// Whether the programs of the previous agent are still attached.
    pub fn is_taking_over(&self) -> bool {
        match self {
            Self::Host(host) => host.is_taking_over(),
            Self::Gateway(gateway) => gateway.host.is_taking_over(),
            Self::Mux(mux) => mux.is_taking_over(),
        }
    }

    /// A cheap summary of the traffic so far. A MUX has none, because its rates change with time alone.
    pub fn activity(&self, repairs: u64) -> Option<Activity> {
        match self {
            Self::Host(host) => host.activity(repairs),
            Self::Gateway(gateway) => gateway.host.activity(repairs + gateway.tenant_netns.repairs),
            Self::Mux(_) => None,
        }
    }

    pub fn counters(&mut self, step: &Step<'_>, repairs: u64) -> Result<Counters, southd_vswitch::Error> {
        match self {
            Self::Host(host) => host.counters(step, repairs).map(counters::sharded),
            Self::Gateway(gateway) => gateway.counters(step, repairs).map(counters::sharded),
            Self::Mux(mux) => mux.counters(step, repairs),
        }
    }
}
