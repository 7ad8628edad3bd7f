//! Trace runs: passes synthetic frames through a private copy of the switch's programs, and reads the result
//! from that copy's counters.

use std::net::{IpAddr, SocketAddr};

use southd_bpf::{Error, TracePrograms, TraceSpec, from_ip, to_ip};
use strum::IntoEnumIterator;

use crate::layout::{self, flow_key};
use crate::resets::INJECT;
use crate::{Action, Arrival, DropReason, FlowEnds, FlowState, Hook, TcVerdict, action};

/// Where a frame enters the switch.
#[derive(Clone, Copy)]
pub enum TraceIngress {
    Port {
        ifindex: u32,
        is_on_vlan: bool,
    },
    /// From the tunnel. If `node` is the unspecified address, the sender counts as a known host.
    Tunnel {
        node: IpAddr,
        vni: u32,
        is_sealed: bool,
    },
}

/// The result of the route lookup.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RouteAction {
    AsAddressed,
    ToAppliance(IpAddr),
    ToPeer,
    ToInternet,
    Nowhere,
}

/// What the switch did with a traced frame.
pub struct TraceResult {
    /// Whether the frame was forwarded.
    pub is_sent: bool,
    /// The frame as the program left it.
    pub frame: Vec<u8>,
    /// Why it was dropped, and the `Local::id` that counted the drop, or 0 for the node.
    pub drop: Option<(DropReason, u64)>,
    /// The local NIC whose ingress policy saw the frame, or that got a reply.
    pub receiver: Option<u64>,
    /// The hit counters of the rules that matched.
    pub hits: Vec<u64>,
    pub turn: RouteAction,
    /// The VNI and the MAC that the switch looked up in the FDB.
    pub station: Option<(u32, [u8; 6])>,
}

/// What one trace needs of the switch. It borrows nothing, so the trace can run on its own thread.
pub struct TraceRun {
    pub(crate) trace_spec: TraceSpec,
    pub(crate) ingress: TraceIngress,
}

/// A loaded copy of the switch's programs, ready to trace frames.
pub struct LoadedTrace {
    programs: TracePrograms,
    ingress: TraceIngress,
}

impl TraceIngress {
    /// Whether a trace needs a private version of a configuration table. With the real `mirrors` and `floods`
    /// it would send real copies of the frame, and with the real `config` it would put the frame in a tunnel.
    pub(crate) fn needs_private(self, table: &str) -> bool {
        ["config", "mirrors", "floods"].contains(&table)
            || (table == "stations" && matches!(self, Self::Tunnel { is_sealed: true, .. }))
            || (table == "nodes" && matches!(self, Self::Tunnel { node, .. } if node.is_unspecified()))
    }

    fn hook(self) -> Hook {
        match self {
            Self::Port { .. } => Hook::FromPort,
            Self::Tunnel { .. } => Hook::FromTunnel,
        }
    }

    fn arrival(self) -> Arrival {
        match self {
            // As if it had been shaped, so that it is not redirected to the shaper.
            Self::Port { ifindex, .. } => Arrival { ifindex, is_shaped: true, ..Arrival::default() },
            Self::Tunnel { node, vni, .. } => Arrival { tunnel: Some((node, vni)), ..Arrival::default() },
        }
    }
}

impl TraceRun {
    /// Loads the copy, and gives it the flow table's usage and the flows with a NAT session whose remote end is
    /// one of `ends`. If the frame `may_be_known`, it gets their other flows too.
    pub fn begin(self, ends: [IpAddr; 2], may_be_known: bool) -> Result<LoadedTrace, Error> {
        let (mut programs, ingress) = (self.trace_spec.load()?, self.ingress);
        programs.object.load_program(ingress.hook().into())?;
        let in_bpf = layout::TUNNELS_IN_BPF as u16;
        programs.seed(&layout::CONFIG, |_, it| Some(layout::config { flags: it.flags & !in_bpf, ..*it }))?;
        programs.seed(&layout::COUNTERS, |_, _| Some(Default::default()))?;
        programs.seed(&layout::BUDGETS, |_, _| Some(Default::default()))?;
        programs.seed(&layout::HITS, |_, _| Some(0))?;
        programs.seed(&layout::USAGE, |_, usage| Some(*usage))?;
        programs.seed(&layout::SIGHTINGS, |_, sighting| Some(*sighting))?;
        programs.seed(&layout::RESERVED_SIGHTINGS, |_, sighting| Some(*sighting))?;
        southd_shares::seed(&programs)?;
        let is_related = |key: &flow_key| ends.contains(&from_ip(key.remote));
        programs.seed(&layout::FLOWS, |key, flow| {
            let has_session =
                u32::from(flow.flags) & (layout::HAS_SESSION | layout::ONE_TO_ONE) == layout::HAS_SESSION;
            // Without its cached actions, so that the stages run and say which rules they meet.
            let flow = layout::flow { action: Default::default(), ..*flow };
            (is_related(key) && (may_be_known || has_session)).then_some(flow)
        })?;
        programs.seed(&layout::LEASES, |key, lease| is_related(key).then_some(*lease))?;
        if may_be_known {
            southd_balancer::seed(&programs, ends)?;
        }
        if ingress.needs_private("stations") {
            // A test run has one mark, which cannot say both that the frame is from the tunnel and that it
            // was decrypted. So the IPsec check is turned off.
            let unchecked = |it: &layout::fdb_entry| it.flags & !(layout::REQUIRES_IPSEC as u16);
            programs.seed(&layout::STATIONS, |_, it| {
                (it.nic != 0).then(|| layout::fdb_entry { flags: unchecked(it), ..*it })
            })?;
        }
        if let TraceIngress::Tunnel { node, .. } = ingress
            && ingress.needs_private("nodes")
        {
            programs.object.map(&layout::NODES)?.put(&to_ip(node), &layout::HOST_NODE)?;
        }
        Ok(LoadedTrace { programs, ingress })
    }
}

impl LoadedTrace {
    /// Traces one frame.
    pub fn run(&self, frame: &[u8]) -> Result<TraceResult, Error> {
        self.run_with_actions(frame).map(|(result, _)| result)
    }

    /// The same, with the action records that were executed for it.
    pub fn run_with_actions(&self, frame: &[u8]) -> Result<(TraceResult, Vec<Action>), Error> {
        let object = &self.programs.object;
        let context = self.ingress.arrival().context();
        let (action, frame) =
            object.run_in(self.ingress.hook().into(), frame, Some(bytemuck::cast_slice(&context)))?;
        let is_sent = matches!(TcVerdict::of((action, Vec::new())), TcVerdict::Sent(_));
        let (counters, hits) = (object.map(&layout::COUNTERS)?, object.map(&layout::HITS)?);

        let (mut counted, mut hit) = (Vec::new(), Vec::new());
        counters.dump(|nic, per_cpu| {
            counted.extend(per_cpu.iter().filter(|it| **it != Default::default()).map(|it| (*nic, *it)))
        })?;
        hits.dump(|counter, count| hit.extend((count[0] > 0).then_some(*counter)))?;
        counted.iter().try_for_each(|(nic, _)| counters.put(nic, &Default::default()))?;
        hit.iter().try_for_each(|counter| hits.put(counter, &0))?;

        let (budgets, mut drop) = (object.map(&layout::BUDGETS)?, None);
        budgets.dump(|nic, it| {
            let has = |reason: &DropReason| it[0].way.iter().any(|way| way.drops[*reason as usize] > 0);
            drop = drop.or(DropReason::iter().find(has).map(|reason| (reason, *nic)));
        })?;
        drop.iter().try_for_each(|(_, nic)| budgets.put(nic, &Default::default()))?;
        let receiver = counted.iter().find(|(nic, it)| *nic != 0 && it.way[layout::IN as usize].packets > 0);
        let decisions = action::take_decisions(object)?;
        let course = decisions.route;
        let turn = match course.way {
            layout::AS_ADDRESSED | layout::VNET_LOCAL => RouteAction::AsAddressed,
            layout::TO_APPLIANCE => RouteAction::ToAppliance(from_ip(course.hop.ip)),
            layout::TO_PEER => RouteAction::ToPeer,
            layout::TO_INTERNET => RouteAction::ToInternet,
            _ => RouteAction::Nowhere,
        };
        let station =
            (course.station.vni != 0).then(|| (course.station.vni, bytemuck::cast(course.station.mac)));
        let result = TraceResult {
            is_sent,
            frame,
            drop,
            receiver: receiver.map(|(nic, _)| *nic),
            hits: hit,
            turn,
            station,
        };
        Ok((result, Action::all_of(&decisions)))
    }

    /// Injects a frame into the real switch, as if the port's guest had sent it.
    pub fn send(&mut self, frame: &[u8]) -> Result<(), Error> {
        let TraceIngress::Port { ifindex, .. } = self.ingress else { return Ok(()) };
        self.programs.object.load_program(INJECT)?;
        self.programs.object.run_marked(INJECT, frame, 0, ifindex)
    }

    /// The state of a flow in the real switch: outbound, then inbound.
    pub fn seen(&self, FlowEnds { nic, protocol, local, remote }: FlowEnds) -> Result<[FlowState; 2], Error> {
        let port = |end: SocketAddr| end.port().to_be();
        let key = flow_key {
            nic,
            local: to_ip(local.ip()),
            remote: to_ip(remote.ip()),
            local_port: port(local),
            remote_port: port(remote),
            protocol: protocol.into(),
        };
        let flow = self.programs.original(&layout::FLOWS)?.get(&key)?;
        Ok(flow.first().map_or([0; 2], |flow| flow.seen).map(FlowState::of))
    }
}
