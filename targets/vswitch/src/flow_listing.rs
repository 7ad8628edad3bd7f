//! Lists and deletes the firewall's flows, each with its NAT session.

use std::collections::HashMap;
use std::net::SocketAddr;

use southd_bpf::{Error, Object, from_ip, now};

use crate::DropReason;
use crate::flows::{self, Flows};
use crate::layout::{self, flow_key, session};
use crate::tcp::{TCP, TCP_FIN, TCP_RST};

const UDP: u32 = 17;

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

fn flow_of(key: &flow_key, flow: &layout::flow, session: Option<&session>, time: u32) -> Flow {
    let end = |ip, port| SocketAddr::new(from_ip::<layout::ip>(ip), u16::from_be(port));
    let (local, remote) = (end(key.local, key.local_port), end(key.remote, key.remote_port));
    Flow {
        ends: FlowEnds { nic: key.nic, protocol: key.protocol as u8, local, remote },
        is_inbound: u32::from(flow.opened) == layout::IN,
        seen: flow.seen.map(FlowState::of),
        denial: DropReason::from_repr(flow.verdict.into()),
        public: session.map(|session| end(session.public, session.port)),
        seconds_left: flow.expires - time,
    }
}

impl Flows {
    /// Calls `removes` for each live flow, and deletes those for which it returns true.
    pub(crate) fn visit(&self, object: &Object, mut removes: impl FnMut(Flow) -> bool) -> Result<(), Error> {
        let (time, mut sessions, mut to_delete) = (now(), HashMap::new(), Vec::new());
        self.sessions.dump(|key, session| {
            sessions.extend((session[0].expires > time).then_some((*key, session[0])))
        })?;
        self.flows.dump(|key, flow| {
            let has_ports = [TCP, UDP].contains(&key.protocol);
            let of_session = flow_key { remote_port: if has_ports { key.remote_port } else { 0 }, ..*key };
            if flow[0].expires > time
                && removes(flow_of(key, &flow[0], sessions.remove(&of_session).as_ref(), time))
            {
                to_delete.push(*key);
                to_delete.extend((!has_ports).then_some(of_session));
            }
        })?;
        // List the sessions that have no flow too, since a session's idle timeout may be longer than its
        // flow's.
        for (key, session) in &sessions {
            let opened =
                if u32::from(session.flags) & layout::SNAT_PORT == 0 { layout::IN } else { layout::OUT };
            let mut flow =
                layout::flow { expires: session.expires, seen: session.seen, ..Default::default() };
            flow.opened = opened as u8;
            to_delete.extend(removes(flow_of(key, &flow, Some(session), time)).then_some(*key));
        }
        flows::remove(object, &to_delete, true)
    }
}
