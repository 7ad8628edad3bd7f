//! Traces a packet through the switch of a host or a gateway: finds where it enters, and runs the programs on it.

use std::net::{IpAddr, Ipv4Addr};
use std::time::{Duration, Instant};

use southd_plan::{HostPlan, addresses_of};
use southd_protocol::diagnosis::{Hop, Packet, StageKind, Verdict};
use southd_protocol::resources::Nic;
use southd_protocol::{Mac, ResourceRef};
use southd_vswitch::{DropReason, FlowEnds, FlowState, LoadedTrace, Place, TraceIngress};

use super::builder::TraceBuilder;
use super::explain::Explainer;
use super::frames::{self, BROADCAST, Tuple};
use super::reasons;
use super::request::{Subject, Tracer};
use crate::Error;
use crate::diagnosis::view::{View, no_goal};
use crate::role::host::Host;

/// How many times a real packet is sent. Each attempt waits `TIMEOUT` for a reply.
const ATTEMPTS: usize = 3;
const TIMEOUT: Duration = Duration::from_secs(1);
/// A made-up MAC for an unknown neighbour on a VLAN.
const ON_THE_WIRE: [u8; 6] = [2, 0, 0, 0, 0, 1];

/// The frame to trace, and where it enters the switch.
struct Start {
    builder: TraceBuilder,
    frame: Vec<u8>,
    tuple: Tuple,
    /// Where it enters. It is `None` if the NIC has no port.
    ingress: Option<TraceIngress>,
    /// The sender's `Local::id`, if it is here.
    sender: Option<u64>,
    /// Whether the guest would first resolve the destination's MAC, by ARP or neighbour discovery.
    asks: bool,
}

/// Gathers all that the trace needs of the agent, and returns the job that runs it.
pub(super) fn prepare(view: &View<'_>, host: &Host, subject: Subject) -> Result<Tracer, Error> {
    let plan = host.plan().ok_or_else(no_goal)?;
    let mut explainer = Explainer::new(view, host, plan);
    let (mut start, may_be_known) = match &subject {
        Subject::Receive(onward) => {
            let (frame, tuple) = frames::decode(&onward.frame)?;
            let ingress =
                TraceIngress::Tunnel { node: onward.sender, vni: onward.vni, is_sealed: onward.is_encrypted };
            (from_tunnel(view, frame, tuple, ingress), false)
        }
        Subject::Trace(packet) | Subject::Send(packet) => {
            let name =
                packet.nic.as_ref().ok_or_else(|| Error::Usage("--nic is needed, except on a MUX".into()))?;
            let nic = view.local(name)?;
            let enter = if packet.is_inbound { towards } else { from_port };
            explainer.learn_routes(view.goal(), nic, packet);
            (enter(view, plan, &explainer, nic, packet)?, packet.from.is_some_and(|end| end.port.is_some()))
        }
    };
    if !view.step.is_current {
        start.builder.warn(view.step.node, &view.troubles(view.step.node));
    }
    let Some(ingress) = start.ingress else {
        let blocked = DropReason::PortBlocked;
        return Ok(Box::new(move || Ok(start.builder.dropped(blocked.into(), reasons::at_host(blocked)))));
    };
    let trace_run = host.switch().trace_run(ingress)?;

    Ok(Box::new(move || {
        let mut stage = trace_run.begin(start.tuple.addresses(), may_be_known)?;
        let [_, own] = frames::macs(&start.frame);
        if start.asks {
            let answer = stage.run(&frames::neighbour_request(own, &start.tuple))?;
            if let Some((reason, _)) = answer.drop {
                return Ok(start.builder.dropped(reason.into(), reasons::at_host(reason)));
            }
            if !answer.is_sent {
                start.builder.add_stage(
                    StageKind::Port,
                    None,
                    "the address is its own, so it stays in the guest",
                );
                return Ok(start.builder.end(Verdict::Answered, None));
            }
            frames::set_macs(&mut start.frame, own, frames::macs(&answer.frame)[1]);
        }
        let (outcome, actions) = stage.run_with_actions(&start.frame)?;
        let mut hop =
            explainer.explain_outcome(start.builder, start.sender, &start.frame, &start.tuple, &outcome);
        hop.trace.actions = actions.iter().map(ToString::to_string).collect();
        if let (Subject::Send(_), Some(nic), Verdict::Delivered | Verdict::Forwarded) =
            (&subject, start.sender, hop.trace.verdict)
        {
            let Tuple { protocol, source: local, destination: remote } = start.tuple;
            send(&mut stage, &start.frame, FlowEnds { nic, protocol, local, remote }, &mut hop)?;
        }
        if let Some((nic, Tuple { protocol, source: remote, destination: local })) =
            outcome.receiver.zip(Tuple::of(&outcome.frame))
        {
            [hop.has_replied, hop.has_arrived] =
                stage.seen(FlowEnds { nic, protocol, local, remote })?.map(|it| it != FlowState::Nothing);
        }
        Ok(hop)
    }))
}

/// Really sends the frame, and measures the round trip. The reply goes to the guest, so the flow table is watched to
/// see it come.
fn send(stage: &mut LoadedTrace, frame: &[u8], ends: FlowEnds, hop: &mut Hop) -> Result<(), Error> {
    for _ in 0..ATTEMPTS {
        stage.send(frame)?;
        let sent = Instant::now();
        while sent.elapsed() < TIMEOUT {
            match stage.seen(ends)?[1] {
                FlowState::Nothing => std::thread::sleep(Duration::from_micros(250)),
                seen => {
                    (hop.round_trip, hop.is_reset) =
                        (Some(sent.elapsed().as_micros() as u64), seen == FlowState::Reset);
                    return Ok(());
                }
            }
        }
    }
    Ok(())
}

fn lacks_address(nic: &ResourceRef, like: IpAddr) -> Error {
    Error::Incomplete(format!("{nic} has no {} address", if like.is_ipv4() { "IPv4" } else { "IPv6" }))
}

/// The start of a trace for a packet that a local NIC sends.
fn from_port(
    view: &View<'_>,
    plan: &HostPlan,
    explainer: &Explainer,
    nic: &ResourceRef,
    packet: &Packet,
) -> Result<Start, Error> {
    let (goal, local, to) = (view.goal(), &plan.nics()[nic], packet.to.address);
    let member = explainer.member(|member| member.owner == *nic).map(|(_, member)| member);
    let subnets: Vec<_> =
        goal.get(nic).into_iter().flat_map(|it| addresses_of(goal, it)).map(|it| it.0).collect();
    let on_link = subnets.iter().find(|own| own.contains(&to));
    let own =
        member.iter().flat_map(|it| &it.addresses).map(|it| it.ip).chain(subnets.iter().map(|it| it.addr()));
    let mut own = on_link.map(|it| it.addr()).into_iter().chain(own);
    let source = packet
        .from
        .map(|end| end.address)
        .or(own.find(|it| it.is_ipv4() == to.is_ipv4() && !it.is_unspecified()));
    let (mut frame, tuple) = frames::build(packet, source.ok_or_else(|| lacks_address(nic, to))?)?;

    let is_for_all = to.is_multicast()
        || matches!(to, IpAddr::V4(it) if it.is_broadcast() || on_link.is_some_and(|own| own.broadcast() == to));
    let neighbour = || goal.get::<Nic>(goal.holder_of(local.network.as_ref()?, to)?)?.mac;
    let destination = match local.vlan {
        _ if is_for_all => BROADCAST,
        Some(_) => neighbour().filter(|_| on_link.is_some()).map_or(ON_THE_WIRE, |mac| mac.0),
        None => Mac::ROUTER.0,
    };
    frames::set_macs(&mut frame, member.map_or(ON_THE_WIRE, |it| it.mac), destination);

    let mut builder = TraceBuilder::new(view.step.node, &tuple);
    builder.add_stage_of(StageKind::Port, nic, format!("sends it{}", explainer.by_port(local.id)));
    builder.warn(nic, &view.troubles(nic));
    let port = local.port.filter(|_| member.is_some());
    let ingress =
        port.map(|port| TraceIngress::Port { ifindex: port.ifindex, is_on_vlan: local.vlan.is_some() });
    let asks = on_link.is_some() && destination == Mac::ROUTER.0;
    Ok(Start { builder, frame, tuple, ingress, sender: Some(local.id), asks })
}

fn from_tunnel(view: &View<'_>, frame: Vec<u8>, tuple: Tuple, ingress: TraceIngress) -> Start {
    let mut builder = TraceBuilder::new(view.step.node, &tuple);
    if let TraceIngress::Tunnel { node, vni, .. } = ingress {
        match (node.is_unspecified(), vni) {
            (true, 0) => builder.add_stage(StageKind::Uplink, None, "it comes from the wire"),
            (true, _) => {
                builder.add_stage(StageKind::Tunnel, None, format!("it comes from some node, with VNI {vni}"))
            }
            (false, _) => {
                builder.add_stage(StageKind::Tunnel, None, format!("it comes from {node}, with VNI {vni}"))
            }
        }
    }
    Start { builder, frame, tuple, ingress: Some(ingress), sender: None, asks: false }
}

/// The start of an inbound trace. The packet arrives as the sender's host would tunnel it, or as a MUX would if it is
/// for a VIP.
fn towards(
    view: &View<'_>,
    _: &HostPlan,
    explainer: &Explainer,
    nic: &ResourceRef,
    packet: &Packet,
) -> Result<Start, Error> {
    let (source, to) = (
        packet.from.ok_or_else(|| Error::Usage("--inbound needs --from".into()))?.address,
        packet.to.address,
    );
    let (mut frame, tuple) = frames::build(packet, source)?;
    let Some((network, member)) = explainer.member(|member| member.owner == *nic) else {
        let mut builder = TraceBuilder::new(view.step.node, &tuple);
        builder.warn(nic, &view.troubles(nic));
        return Ok(Start { builder, frame, tuple, ingress: None, sender: None, asks: false });
    };
    let family = member.addresses.iter().filter(|it| it.ip.is_ipv4() == to.is_ipv4());
    let address = family.min_by_key(|it| it.ip != to).ok_or_else(|| lacks_address(nic, to))?;
    let (subnet, host) = (&network.subnets[address.subnet], explainer.host());
    let of_sender = network.members.iter().find_map(|it| match it.place {
        Place::Remote(node) if it.addresses.iter().any(|own| own.ip == source) => Some(node),
        _ => None,
    });
    let is_public = address.ip != to && !network.address_space.iter().any(|own| own.contains(&to));
    let mux = host.muxes.first().copied().filter(|_| is_public);
    let node = mux.or(of_sender).unwrap_or(Ipv4Addr::UNSPECIFIED.into());
    frames::set_macs(&mut frame, Mac::ROUTER.0, member.mac);
    let vni = if network.is_bridged { 0 } else { subnet.vni };
    Ok(from_tunnel(view, frame, tuple, TraceIngress::Tunnel { node, vni, is_sealed: subnet.seal.is_some() }))
}
