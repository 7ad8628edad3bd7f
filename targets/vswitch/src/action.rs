//! Reads and prints action records: what the stages have decided for a packet, and `execute` has carried out.

use std::fmt;
use std::net::{IpAddr, SocketAddr};

use southd_bpf::{Error, Object, from_ip};

use crate::DropReason;
use crate::layout::{self, *};
use crate::tcp::{TCP, UDP};

/// The action for a packet that a NIC sends or receives. It prints as its direction, its steps and its output.
#[derive(Clone, Copy)]
pub struct Action(action_record);

/// Takes the decisions about the last packet that has been run through the programs.
pub(crate) fn take_decisions(object: &Object) -> Result<decisions, Error> {
    let of_cpus = object.take_endings::<decisions>("pkt_metas")?;
    Ok(of_cpus.into_iter().find(|it| *it != decisions::default()).unwrap_or_default())
}

impl Action {
    /// The actions that were executed: the sender's if it is a local NIC, and then the receiver's.
    pub(crate) fn all_of(decisions: &decisions) -> Vec<Self> {
        [decisions.outbound, decisions.current]
            .into_iter()
            .filter(|it| it.is_executed != 0)
            .map(Self)
            .collect()
    }

    /// Whether it came from the flow, so that no stage ran.
    pub fn is_cached(&self) -> bool {
        self.0.is_cached != 0
    }

    fn end(&self, address: ip, port: u16) -> String {
        let address: IpAddr = from_ip(address);
        match [TCP, UDP].contains(&self.0.key.protocol) {
            true => SocketAddr::new(address, u16::from_be(port)).to_string(),
            false => address.to_string(),
        }
    }

    /// The step of NAT, with what it does to the remote end too.
    fn translation(&self, is_inbound: bool) -> String {
        let action_record { key, public, client_port, .. } = self.0;
        let has = |flag| u32::from(public.flags) & flag != 0;
        let own = match is_inbound {
            true => format!("DNAT to {}", self.end(key.local, key.local_port)),
            false => format!("SNAT to {}", self.end(public.address, public.port)),
        };
        let port = u16::from_be(if is_inbound { key.remote_port } else { client_port });
        match (has(HAIRPIN), has(MAPS_CLIENT_PORT)) {
            (true, _) => format!("{own} as a hairpin"),
            (_, true) => format!("{own} with the client port {port}"),
            _ => own,
        }
    }

    fn output(&self, is_inbound: bool) -> String {
        let forwarding { host, vni, ipsec_id, .. } = self.0.forwarding;
        match self.0.action.output.into() {
            _ if is_inbound => "deliver".into(),
            layout::OUTPUT_NIC => "pass to a local NIC".into(),
            layout::OUTPUT_TUNNEL => {
                let encrypted = if ipsec_id == 0 { "" } else { " over IPsec" };
                format!("tunnel to {} with VNI {vni}{encrypted}", from_ip(host))
            }
            layout::OUTPUT_UPLINK => "send to the underlay".into(),
            layout::OUTPUT_VLAN => format!("bridge on VLAN {}", vni & !ON_VLAN),
            layout::OUTPUT_FLOOD => format!("flood VNI {vni}"),
            layout::OUTPUT_SERVICE => "pass to the agent".into(),
            _ => "pass to the router".into(),
        }
    }
}

impl fmt::Display for Action {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (is_inbound, action) = (self.0.direction == IN, self.0.action);
        let (nat, verdict) = (self.translation(is_inbound), DropReason::from_repr(action.verdict.into()));
        // A drop comes before the steps from SNAT on.
        let taken = u32::from(action.steps) & if verdict.is_some() { STEP_SNAT - 1 } else { u32::MAX };
        let steps = [
            (STEP_SHAPE, "shape"),
            (STEP_TRACK, "track"),
            (STEP_DNAT, &nat),
            (STEP_TENANT_MTU | STEP_IPSEC_MTU | STEP_UPLINK_MTU, "check MTU"),
            (STEP_MIRROR_0 | STEP_MIRROR_1, "mirror"),
            (STEP_CHECK_TTL, "check TTL"),
            (STEP_SNAT, &nat),
            (STEP_ROUTE, "route"),
            (STEP_SET_DSCP, "set DSCP"),
            (STEP_STORM_LIMIT, "limit storms"),
            (STEP_BILLED, "bill"),
            (STEP_UNBILLED, "meter as unbilled"),
        ];
        write!(out, "{}: ", if is_inbound { "in" } else { "out" })?;
        steps
            .iter()
            .filter(|(bits, _)| taken & bits != 0)
            .try_for_each(|(_, step)| write!(out, "{step}, "))?;
        match verdict {
            Some(reason) => write!(out, "drop as {reason:?}"),
            None => out.write_str(&self.output(is_inbound)),
        }
    }
}
