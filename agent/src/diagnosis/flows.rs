//! Lists and clears tracked connections: the switch's flows with their NAT translations, and the load balancer's
//! connections.

use std::collections::HashMap;
use std::net::IpAddr;

use southd_balancer::Connection;
use southd_plan::backend_id;
use southd_protocol::ResourceRef;
use southd_protocol::diagnosis::{End, protocol_name};
use southd_vswitch::FlowState;

use super::trace::frames::shown;
use super::view::View;
use crate::Error;
use crate::control::reports::flows::{Flow, Flows, Query};
use crate::role::Role;

fn of_switch(flow: &southd_vswitch::Flow, nic: Option<&ResourceRef>) -> Flow {
    let (ends, has) = (flow.ends, |seen| flow.seen.contains(&seen));
    let state = match flow.seen {
        _ if flow.denial.is_some() => "Denied",
        [FlowState::End, FlowState::End] => "Closed",
        _ if has(FlowState::Reset) => "Closed",
        _ if has(FlowState::Nothing) => "Unanswered",
        _ if has(FlowState::End) => "Closing",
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

impl View<'_> {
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
        for owner in self.lb_services().map(|(owner, _)| owner) {
            backends.extend(goal.lb_service(owner).backends().map(|it| (backend_id(owner, it), it.nic)));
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
