//! Lists and deletes flows.

use std::net::SocketAddr;

use southd_bpf::{Error, Map, Object, from_ip, now};

use crate::DropReason;
use crate::flows::{self, Flows};
use crate::layout::{self, flow_key};
use crate::tcp::{TCP_FIN, TCP_RST};

/// A flow's NIC and 5-tuple. For an ICMP echo, both ports hold its identifier.
#[derive(Clone, Copy, Debug)]
pub struct FlowEnds {
    /// The NIC's `Local::id`.
    pub nic: u64,
    pub protocol: u8,
    pub local: SocketAddr,
    pub remote: SocketAddr,
}

/// The state of one direction of a flow. `End` means that it has sent a FIN.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum FlowState {
    Nothing,
    Packets,
    End,
    Reset,
}

/// A tracked connection of a local NIC.
pub struct Flow {
    pub ends: FlowEnds,
    /// Whether the remote end opened it.
    pub is_inbound: bool,
    /// The state of the outbound and of the inbound direction.
    pub seen: [FlowState; 2],
    /// Why its packets are dropped, if the ACLs now deny it.
    pub denial: Option<DropReason>,
    /// The public address and port that NAT gives the local end.
    pub public: Option<SocketAddr>,
    pub seconds_left: u32,
}

impl FlowState {
    pub(crate) fn of(flags: u8) -> Self {
        match flags {
            0 => Self::Nothing,
            _ if flags & TCP_RST != 0 => Self::Reset,
            _ if flags & TCP_FIN != 0 => Self::End,
            _ => Self::Packets,
        }
    }
}

fn flow_of(key: &flow_key, flow: &layout::flow, time: u32) -> Flow {
    let end = |ip, port| SocketAddr::new(from_ip::<layout::ip>(ip), u16::from_be(port));
    let (local, remote) = (end(key.local, key.local_port), end(key.remote, key.remote_port));
    Flow {
        ends: FlowEnds { nic: key.nic, protocol: key.protocol as u8, local, remote },
        is_inbound: u32::from(flow.opened) == layout::IN,
        seen: flow.seen.map(FlowState::of),
        denial: DropReason::from_repr(flow.verdict.into()),
        public: (flow.flags != 0).then(|| end(flow.public, flow.port)),
        seconds_left: flow.expires - time,
    }
}

impl Flows {
    /// Calls `removes` for each live flow, and deletes those for which it returns true.
    pub(crate) fn visit(&self, object: &Object, mut removes: impl FnMut(Flow) -> bool) -> Result<(), Error> {
        let time = now();
        let mut to_delete = |map: &Map<layout::flow_key, layout::flow>| {
            let mut keys = Vec::new();
            map.dump(|key, flow| {
                if flow[0].expires > time && removes(flow_of(key, &flow[0], time)) {
                    keys.push(*key);
                }
            })
            .map(|()| keys)
        };
        flows::remove(object, &to_delete(&self.flows)?, true)?;
        self.half_open.iter().try_for_each(|map| to_delete(map)?.iter().try_for_each(|key| map.delete(key)))
    }
}
