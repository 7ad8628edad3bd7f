//! The cases for the distributed router: routes, peerings, its ICMP errors, meters and internal VIPs.

use southd_vswitch::{Route, TargetNetwork};

use crate::case::{Case, case};
use crate::rig::*;
use crate::site::*;
use southd_lab::packets::*;

const ROUTED: &str = "out: track, check MTU, check TTL, route";
pub const UNREACHABLE: [(u8, u8); 2] = [(3, 0), (1, 0)];
pub const TOO_BIG: [(u8, u8); 2] = [(3, 4), (2, 0)];

fn peered(site: &mut Site) {
    site.route(PEERED, |_| Route::Peer(TargetNetwork { network: GREEN, takes_forwarded: false }));
    site.local(WEB).forwards_by = FAMILIES.map(|family| family.of(WEB)).into();
}

fn routes(f: Family) -> Vec<Case> {
    let to = |nic| Packet::udp(f.at(WEB, 40_000), (ROUTER, f.at(nic, 80).1));
    let (to_db, router) = (to(DB), (ROUTER, f.ip(FRONT, 1)));
    let (expired, large) = (to_db.with(|it| it.ttl = 1), to_db.carrying(1430));
    let nowhere = to_db.destination((f.outside(), 80).into());
    let local = format!("{ROUTED}, pass to a local NIC; in: track, deliver");
    vec![
        case("to another subnet", sent_by(WEB, &to_db))
            .acts(&local)
            .sends(to_db.routed(ROUTER, DB.mac()))
            .counts("web.out db.in")
            .cached(),
        case("the last hop on a cached flow", sent_by(WEB, &expired))
            .after([sent_by(WEB, &to_db)])
            .acts(format!("{ROUTED}, pass to a local NIC"))
            .sends(expired.error(router, [(11, 0), (3, 0)], 0))
            .counts("web.out web.out:TtlExpired web.in")
            .cached(),
        case("too big on a cached flow", sent_by(WEB, &large))
            .after([sent_by(WEB, &to_db)])
            .acts(format!("{ROUTED}, pass to a local NIC"))
            .sends(large.error(router, TOO_BIG, 1430))
            .counts("web.out web.out:TooBig web.in")
            .cached(),
        case("as large in segments", sent_by(WEB, &large).in_segments_of(715))
            .acts(&local)
            .sends(large.routed(ROUTER, DB.mac()))
            .counts("web.out=2 db.in=2")
            .cached(),
        case("no route", sent_by(WEB, &nowhere))
            .acts("out: track, check MTU, drop as NoRoute")
            .sends(nowhere.error(router, UNREACHABLE, 0))
            .counts("web.out web.out:NoRoute web.in"),
        case("a black hole", sent_by(WEB, &to_db))
            .given(|it| it.route(BACK, |_| Route::BlackHole))
            .acts("out: track, check MTU, drop as BlackHole")
            .counts("web.out web.out:BlackHole"),
        case("a route that is not in force", sent_by(WEB, &to_db))
            .given(|it| it.route(BACK, |_| Route::Missing))
            .acts("out: track, check MTU, drop as RouteMissing")
            .counts("web.out web.out:RouteMissing"),
        case("by an appliance", sent_by(WEB, &to_db))
            .given(|it| {
                it.route(BACK, |f| {
                    Route::Appliance(TargetNetwork { network: RED, takes_forwarded: true }, f.of(NEAR))
                })
            })
            .acts(format!("{ROUTED}, tunnel to {H2} with VNI 5001"))
            .tunnels(H2, FRONT, to_db.routed(ROUTER, NEAR.mac()))
            .counts("web.out")
            .cached(),
        case("to a peer", sent_by(WEB, to(PEER)))
            .given(peered)
            .acts(format!("{ROUTED}, tunnel to {H2} with VNI 5003"))
            .tunnels(H2, PEERED, to(PEER).routed(ROUTER, PEER.mac()))
            .counts("web.out")
            .cached(),
        case("forwarded to a peer that refuses that", sent_by(WEB, to(PEER).source((f.outside(), 1).into())))
            .given(peered)
            .acts("out: track, check MTU, drop as NotFromPeer")
            .counts("web.out web.out:NotFromPeer"),
        case(
            "forwarded by a guest to a peer that takes that only from the gateway",
            sent_by(WEB, to(PEER).source((f.outside(), 1).into())),
        )
        .given(|it| {
            peered(it);
            it.route(PEERED, |_| Route::Transit(TargetNetwork { network: GREEN, takes_forwarded: false }));
        })
        .acts("out: track, check MTU, drop as NotFromPeer")
        .counts("web.out web.out:NotFromPeer"),
        case("billed", sent_by(WEB, &to_db))
            .given(|it| it.meter(FRONT))
            .acts(format!("{ROUTED}, bill, pass to a local NIC; in: track, deliver"))
            .sends(to_db.routed(ROUTER, DB.mac()))
            .counts("web.out db.in billed")
            .cached(),
        case("unbilled", sent_by(WEB, &to_db))
            .given(|it| it.meter(BACK))
            .acts(format!("{ROUTED}, meter as unbilled, pass to a local NIC; in: track, deliver"))
            .sends(to_db.routed(ROUTER, DB.mac()))
            .counts("web.out db.in unbilled")
            .cached(),
    ]
}

fn internal_vips(f: Family) -> Vec<Case> {
    let vip = (f.internal_vip(), 80).into();
    let call = Packet::udp(f.at(WEB, 40_000), (ROUTER, vip));
    let at = |nic: Nic| call.routed(ROUTER, nic.mac()).destination(f.at(nic, 8080).1);
    let (reply, hairpin) = (at(DB).reversed(), at(WEB).source((vip.ip(), 40_000).into()));
    vec![
        case("to a remote back end", sent_by(WEB, &call))
            .given(|it| it.balance(&[FAR]))
            .acts(format!("{ROUTED}, tunnel to {H3} with VNI 5002"))
            .tunnels(H3, BACK, call.routed(southd_tables::balancer::INTERNAL_MAC, FAR.mac()))
            .counts("web.out")
            .cached(),
        case("to a local one", sent_by(WEB, &call))
            .given(|it| it.balance(&[DB]))
            .acts(format!("{ROUTED}, pass to a local NIC; in: track, DNAT to {}, deliver", at(DB).to))
            .sends(at(DB))
            .counts("web.out db.in")
            .cached(),
        case("its reply", sent_by(DB, &reply))
            .given(|it| it.balance(&[DB]))
            .after([sent_by(WEB, &call)])
            .acts(format!("out: track, check MTU, check TTL, SNAT to {vip}, route, pass to a local NIC; in: track, deliver"))
            .sends(reply.routed(ROUTER, WEB.mac()).source(vip))
            .counts("db.out web.in")
            .cached(),
        case("to itself", sent_by(WEB, &call))
            .given(|it| it.balance(&[WEB]))
            .acts(format!("{ROUTED}, pass to a local NIC; in: track, DNAT to {} as a hairpin, deliver", hairpin.to))
            .sends(&hairpin)
            .counts("web.out web.in")
            .cached(),
        case("its own reply", sent_by(WEB, hairpin.reversed()))
            .given(|it| it.balance(&[WEB]))
            .after([sent_by(WEB, &call)])
            .acts(format!("out: track, check MTU, check TTL, SNAT to {vip} as a hairpin, route, pass to a local NIC; in: track, deliver"))
            .sends(call.reversed().routed(ROUTER, WEB.mac()))
            .counts("web.out web.in")
            .cached(),
        case("an empty pool", sent_by(WEB, &call))
            .given(|it| it.balance(&[]))
            .acts("out: track, check MTU, check TTL, drop as NoBackend")
            .counts("web.out web.out:NoBackend"),
        case("a port with no rule", sent_by(WEB, call.destination((vip.ip(), 81).into())))
            .given(|it| it.balance(&[DB]))
            .acts("out: track, check MTU, check TTL, drop as NoService")
            .counts("web.out web.out:NoService"),
    ]
}

pub fn all(family: Family) -> Vec<Case> {
    routes(family).into_iter().chain(internal_vips(family)).collect()
}
