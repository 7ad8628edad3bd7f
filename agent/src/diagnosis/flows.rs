//! Lists and clears flows, their NAT translations, and the connections whose back ends are remembered.

use std::collections::HashMap;
use std::net::IpAddr;

use serde::{Deserialize, Serialize};
use southd_balancer::Connection;
use southd_plan::backend_id;
use southd_protocol::diagnosis::{End, Protocol, protocol_name};
use southd_protocol::{Id, ResourceRef};
use southd_vswitch::Seen;

use super::Scene;
use super::frames::shown;
use crate::Error;
use crate::role::Role;

#[derive(Clone, Default, Serialize, Deserialize, clap::Args)]
pub struct Query {
    /// Only this NIC's, or on a MUX those with this back end
    #[arg(long, value_parser = crate::cli::nic_name)]
    pub nic: Option<Id>,
    /// Only those with this address or port at either end, before or after NAT
    #[arg(long, value_name = "ADDRESS[:PORT]")]
    pub address: Option<End>,
    /// Only those with this port at either end
    #[arg(long)]
    pub port: Option<std::num::NonZeroU16>,
    /// Only tcp, udp or icmp
    #[arg(long)]
    pub protocol: Option<Protocol>,
    /// Only those that have a NAT session
    #[arg(long)]
    pub nat: bool,
    /// The most to list, up to 100000
    #[arg(long, value_name = "COUNT", default_value_t = 1000, value_parser = clap::value_parser!(u32).range(..=100_000))]
    pub limit: u32,
    /// Remove all that match. The next packet of each is judged as a first one
    #[arg(long)]
    pub clear: bool,
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Flow {
    /// For a balanced connection, its back end.
    pub nic: Option<ResourceRef>,
    /// `Inbound`, `Outbound` or `Balanced`.
    pub direction: String,
    pub protocol: String,
    /// For a balanced connection, the VIP and the client.
    pub local: End,
    pub remote: End,
    /// What the local end is translated to.
    pub public: Option<End>,
    pub state: String,
    pub seconds_left: u32,
}

/// What `flows --json` prints.
#[derive(Default, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Flows {
    pub flows: Vec<Flow>,
    /// How many match, listed or not.
    pub total: u64,
    pub is_cleared: bool,
}

impl Query {
    pub fn is_for_all(&self) -> bool {
        self.nic.is_none()
            && self.address.is_none()
            && self.port.is_none()
            && self.protocol.is_none()
            && !self.nat
    }

    fn matches(&self, flow: &Flow) -> bool {
        let has = |is_wanted: &dyn Fn(End) -> bool| {
            [flow.local, flow.remote].into_iter().chain(flow.public).any(is_wanted)
        };
        let is_like =
            |own: End, end: End| own.address == end.address && own.port.is_none_or(|_| own.port == end.port);
        self.address.is_none_or(|own| has(&|end| is_like(own, end)))
            && self.port.is_none_or(|port| has(&|end| end.port == Some(port)))
            && self.protocol.is_none_or(|own| protocol_name(own.number(false)) == flow.protocol)
            && (!self.nat || flow.public.is_some())
    }
}

fn of_switch(flow: &southd_vswitch::Flow, nic: Option<&ResourceRef>) -> Flow {
    let (ends, has) = (flow.ends, |seen| flow.seen.contains(&seen));
    let state = match flow.seen {
        _ if flow.denial.is_some() => "Denied",
        [Seen::End, Seen::End] => "Closed",
        _ if has(Seen::Reset) => "Closed",
        _ if has(Seen::Nothing) => "Unanswered",
        _ if has(Seen::End) => "Closing",
        _ => "Open",
    };
    Flow {
        nic: nic.cloned(),
        direction: if flow.is_inbound { "Inbound" } else { "Outbound" }.into(),
        protocol: protocol_name(ends.protocol),
        local: shown(ends.protocol, ends.local),
        remote: shown(ends.protocol, ends.remote),
        public: flow.public.map(|end| shown(ends.protocol, end)),
        state: state.into(),
        seconds_left: flow.seconds_left,
    }
}

fn of_balancer(it: &Connection, backend: Option<&ResourceRef>) -> Flow {
    Flow {
        nic: backend.cloned(),
        direction: "Balanced".into(),
        protocol: protocol_name(it.protocol),
        local: shown(it.protocol, it.vip),
        remote: shown(it.protocol, it.client),
        public: None,
        state: if it.is_closing {
            "Closing"
        } else if it.is_opening {
            "Opening"
        } else {
            "Open"
        }
        .into(),
        seconds_left: it.seconds_left,
    }
}

impl Scene<'_> {
    pub fn flows(&self, query: &Query) -> Result<Flows, Error> {
        let (goal, mut all) = (self.goal(), Flows { is_cleared: query.clear, ..Flows::default() });
        let only = match (&query.nic, self.role) {
            (None, _) => None,
            (Some(name), Role::Mux(_)) => Some(
                goal.nic_named(name)
                    .ok_or_else(|| Error::Incomplete(format!("the goal has no NIC {name}")))?,
            ),
            (Some(name), _) => Some(self.local(name)?),
        };
        let mut take = |flow: Flow| {
            let matches = only.is_none_or(|nic| flow.nic.as_ref() == Some(nic)) && query.matches(&flow);
            all.total += u64::from(matches);
            all.flows.extend(Some(flow).filter(|_| matches && all.total <= query.limit.into()));
            matches && query.clear
        };
        let mut backends = HashMap::new();
        for owner in self.offers().map(|(owner, _)| owner) {
            backends.extend(goal.offer(owner).backends().map(|it| (backend_id(owner, it), it.nic)));
        }
        let balanced = |it: &Connection| of_balancer(it, backends.get(&it.backend).copied());
        match (self.role, self.host()) {
            (Role::Mux(mux), _) => mux.target().visit_connections(|it| take(balanced(&it)))?,
            (_, Some(host)) => {
                let nics: HashMap<_, _> = self.nics().map(|(reference, nic)| (nic.id, reference)).collect();
                host.switch().visit_flows(|it| take(of_switch(&it, nics.get(&it.ends.nic).copied())))?;
                host.switch().visit_connections(|it| take(balanced(&it)))?;
            }
            _ => {}
        }
        let place = |end: End| -> (IpAddr, _) { (end.address, end.port) };
        all.flows.sort_by_key(|flow| (flow.nic.clone(), place(flow.local), place(flow.remote)));
        Ok(all)
    }
}
