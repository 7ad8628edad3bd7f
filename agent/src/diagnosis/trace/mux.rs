//! Traces a packet for a VIP through a MUX, up to the tunnel to the chosen back end's host.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use southd_mux::TraceResult;
use southd_protocol::diagnosis::{Onward, StageKind, Verdict};
use southd_protocol::{Mac, Vni};

use super::builder::TraceBuilder;
use super::request::{Subject, Tracer};
use super::{frames, reasons};
use crate::Error;
use crate::diagnosis::view::{View, no_goal};
use crate::role::mux::Mux;

/// The client address to use if none was given. It is from the ranges reserved for documentation.
fn some_client(vip: IpAddr) -> IpAddr {
    match vip {
        IpAddr::V4(_) => Ipv4Addr::new(198, 51, 100, 100).into(),
        IpAddr::V6(_) => Ipv6Addr::new(0x2001, 0xdb8, 0xffff, 0, 0, 0, 0, 1).into(),
    }
}

pub(super) fn prepare(view: &View<'_>, mux: &Mux, subject: Subject) -> Result<Tracer, Error> {
    let (mut frame, tuple) = match subject {
        Subject::Receive(onward) => frames::decode(&onward.frame)?,
        Subject::Trace(packet) if packet.nic.is_none() => {
            frames::build(&packet, packet.from.map_or(some_client(packet.to.address), |end| end.address))?
        }
        _ => {
            return Err(Error::Usage(format!(
                "{} is a MUX and has no NIC; name a client with --from",
                view.step.node
            )));
        }
    };
    let (plan, vip) = (mux.plan().ok_or_else(no_goal)?, tuple.destination.ip());
    let tables = plan.tables(false);
    frames::set_macs(&mut frame, Mac::ROUTER.0, tables.machine.mac);

    let mut builder = TraceBuilder::new(view.step.node, &tuple);
    builder.warn(view.step.node, &view.troubles(view.step.node));
    let owner =
        tables.vips.values().find(|vips| vips.addresses.contains(&vip)).map(|vips| vips.owner.clone());
    let mut backends = Vec::new();
    if let Some(owner) = &owner {
        builder.add_stage_of(StageKind::Uplink, owner, format!("has the VIP {vip}"));
        builder.warn(owner, &view.troubles(owner));
        let lb_service = view.goal().lb_service(owner);
        backends.extend(lb_service.backends().filter(|it| it.address.is_ipv4() == vip.is_ipv4()).filter_map(
            |it| {
                let (server, host) = plan.peers().get_key_value(it.server?)?;
                Some((
                    it.mac.0,
                    it.nic.clone(),
                    it.address,
                    it.vni.map_or(0, Vni::get),
                    server.clone(),
                    *host,
                ))
            },
        ));
    }
    let (trace_run, unroutable) = (mux.target().trace_run()?, mux.observed().unroutable.clone());

    Ok(Box::new(move || {
        let frame = match trace_run.run(tuple.addresses(), &frame)? {
            TraceResult::Sent(frame) => frame,
            TraceResult::Dropped(reason) => {
                return Ok(builder.dropped(reason.into(), reasons::at_mux(reason)));
            }
            TraceResult::NoVip => {
                return Ok(builder.dropped(
                    "NoVip",
                    &format!("{vip} is no VIP of this MUX, and is left to its own stack"),
                ));
            }
        };
        let chosen = backends.into_iter().find(|it| it.0 == frames::macs(&frame)[0]).zip(owner);
        let Some(((_, nic, address, vni, server, host), owner)) = chosen else {
            return Err(Error::Incomplete("the back ends changed meanwhile; try again".into()));
        };
        builder.add_stage_of(StageKind::Backend, &nic, format!("at {address} is chosen by {owner}"));
        let machine = &tables.machine;
        let kind = if machine.uses_nvgre { "NVGRE" } else { "VXLAN" };
        builder.add_stage_of(
            StageKind::Tunnel,
            &server,
            format!("at {host} gets it in {kind}, with VNI {vni}"),
        );
        let sender =
            if host.is_ipv4() { machine.source4.map(IpAddr::V4) } else { machine.source6.map(IpAddr::V6) };
        let Some(sender) = sender.filter(|_| !unroutable.contains(&host)) else {
            return Ok(builder.unroutable(host));
        };
        let frame = frames::encode(&frame);
        let onward = Onward { node: Some(server), sender, destination: vip, vni, is_encrypted: false, frame };
        Ok(builder.end(Verdict::Forwarded, Some(onward)))
    }))
}
