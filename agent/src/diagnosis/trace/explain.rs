//! Explains what the switch's programs did with a traced frame, by naming the ACL rules, routes, NAT rules and back
//! ends involved.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::sync::Arc;

use ipnet::IpNet;
use itertools::Itertools;
use southd_plan::HostPlan;
use southd_plan::effective::{self, EffectiveRoute, Origin};
use southd_protocol::diagnosis::{Hop, Onward, Packet, StageKind, Verdict};
use southd_protocol::goal::Goal;
use southd_protocol::resources::acl::{Action, Direction, Rule};
use southd_protocol::resources::{Acl, Nic, SecurityTag, Typed, VirtualGateway, VirtualNetwork};
use southd_protocol::{Document, ResourceRef};
use southd_vswitch::{DropReason, Member, Network, Place, RouteAction, Tables, TraceResult};

use super::builder::TraceBuilder;
use super::frames::{self, BROADCAST, Tuple};
use super::reasons;
use crate::diagnosis::view::View;
use crate::role::host::Host;

struct Local {
    reference: ResourceRef,
    interface: Option<String>,
    is_running: bool,
    mtu: Option<u32>,
    vlan: Option<u16>,
    troubles: Vec<String>,
    /// How it comes by an ACL, for those that it has by a security tag or by its network's edge.
    acl_origins: BTreeMap<ResourceRef, String>,
}

fn acl_origins(goal: &Goal, nic: &Nic) -> BTreeMap<ResourceRef, String> {
    let network = nic.network().and_then(|network| goal.get::<VirtualNetwork>(network));
    let edge = network.and_then(|it| Some((it.edge_acl.clone()?, "; it guards the network's edge".into())));
    let of_tags = goal.acls_of_tags(nic).map(|acl| {
        (
            acl.clone(),
            format!("; the NIC has this ACL by {}", goal.tags_with_acl(nic, acl).iter().join(" and ")),
        )
    });
    of_tags.chain(edge).collect()
}

/// A copy of what is needed to explain one trace. It borrows nothing from the agent, so the trace can run on its own
/// thread.
pub(super) struct Explainer {
    tables: Tables<ResourceRef>,
    /// The local NICs, by `LocalNic::id`.
    locals: BTreeMap<u64, Local>,
    /// The ACLs in force, each with the keys of its hit counters.
    acls: Vec<(Arc<Document>, Vec<u64>)>,
    tag_prefixes: BTreeMap<ResourceRef, Arc<[IpNet]>>,
    /// The best of the sender's routes to the destination.
    route: Option<EffectiveRoute>,
    peers: BTreeMap<ResourceRef, IpAddr>,
    unroutable: BTreeSet<IpAddr>,
    /// The problems that status reports for each load balancer and public address.
    troubles: BTreeMap<ResourceRef, Vec<String>>,
}

type Found<'a> = Option<(&'a Network<ResourceRef>, &'a Member<ResourceRef>)>;

impl Explainer {
    pub fn new(view: &View<'_>, host: &Host, plan: &HostPlan) -> Self {
        let locals = plan.nics().iter().map(|(reference, nic)| {
            let port = view.step.facts.ports.iter().find(|it| Some(it.port) == nic.port);
            let (interface, mtu) = (port.map(|it| it.interface.clone()), port.and_then(|it| it.mtu));
            let acl_origins =
                view.goal().get(reference).map(|it| acl_origins(view.goal(), it)).unwrap_or_default();
            let (reference, troubles) = (reference.clone(), view.troubles(reference));
            (
                nic.id,
                Local {
                    reference,
                    interface,
                    is_running: nic.is_running,
                    mtu,
                    vlan: nic.vlan,
                    troubles,
                    acl_origins,
                },
            )
        });
        let acls = plan
            .acls()
            .into_iter()
            .filter_map(|(acl, keys)| Some((view.goal().document(acl)?.clone(), keys.into())));
        Self {
            tables: plan.tables(),
            locals: locals.collect(),
            acls: acls.collect(),
            tag_prefixes: view
                .goal()
                .all::<SecurityTag>()
                .map(|(name, it)| (name.clone(), it.prefixes.clone()))
                .collect(),
            route: None,
            peers: plan.peers().clone(),
            unroutable: host.observed().unroutable.clone(),
            troubles: plan.lb_services().map(|(owner, _)| (owner.clone(), view.troubles(owner))).collect(),
        }
    }

    /// Finds the route that the sender `nic` has to the destination. The programs report only the kind of route, and
    /// this finds the resource that it came from.
    pub fn learn_routes(&mut self, goal: &Goal, nic: &ResourceRef, packet: &Packet) -> Option<()> {
        let to = packet.to.address;
        let (network, subnet) = match goal.get::<Nic>(nic) {
            Some(nic) => {
                let family = nic
                    .ip_configurations
                    .iter()
                    .filter(|ip| ip.address.is_some_and(|it| it.is_ipv4() == to.is_ipv4()));
                let ip = family.min_by_key(|ip| ip.address != packet.from.map(|end| end.address))?;
                (&ip.subnet.network, &ip.subnet.id)
            }
            None => {
                goal.get::<VirtualGateway>(nic).and_then(|it| Some((&it.network, it.subnets.first()?)))?
            }
        };
        let table =
            goal.get::<VirtualNetwork>(network)?.subnet(subnet)?.routes.as_ref().map(ResourceRef::path);
        let routes = effective::of_network(goal, network).into_iter();
        let routes =
            routes.filter(|it| it.prefix.contains(&to) && (it.origin != Origin::User || it.from == table));
        self.route = routes.min_by_key(|it| (Reverse(it.prefix.prefix_len()), it.origin));
        Some(())
    }

    pub fn host(&self) -> &southd_vswitch::Host<ResourceRef> {
        &self.tables.host
    }

    pub fn member(&self, is_wanted: impl Fn(&Member<ResourceRef>) -> bool) -> Found<'_> {
        self.tables
            .networks
            .values()
            .find_map(|it| Some((&**it, it.members.iter().find(|it| is_wanted(it))?)))
    }

    pub fn by_port(&self, nic: u64) -> String {
        let interface = self.locals.get(&nic).and_then(|it| it.interface.as_ref());
        interface.map(|name| format!(" by the port {name:?}")).unwrap_or_default()
    }

    /// Finds the member for an FDB entry. The VNI is needed because all virtual gateways have the same MAC.
    fn member_at(&self, (vni, mac): (u32, [u8; 6])) -> Found<'_> {
        let network =
            self.tables.networks.values().find(|it| it.subnets.iter().any(|subnet| subnet.vni == vni))?;
        let mut virtual_macs = network.sharing.macs.iter();
        let holder = virtual_macs.find(|((subnet, it), _)| (network.subnets[*subnet].vni, *it) == (vni, mac));
        let mac = holder.map_or(mac, |(_, it)| it.holder_mac);
        Some((network, network.members.iter().find(|member| member.mac == mac)?))
    }

    /// Adds a stage for each thing that the programs did, and ends the trace.
    pub fn explain_outcome(
        &self,
        mut builder: TraceBuilder,
        sender: Option<u64>,
        frame: &[u8],
        before: &Tuple,
        outcome: &TraceResult,
    ) -> Hop {
        // If a frame was dropped and one was sent too, the sent one is the ICMP error.
        let is_refused = outcome.is_sent && outcome.drop.is_some();
        let after = Tuple::of(&outcome.frame).filter(|_| !is_refused).unwrap_or(*before);
        let own = sender.and_then(|nic| self.locals.get(&nic));
        let for_router =
            outcome.station.is_none() && sender.is_some() && self.is_router(own, before.destination.ip());
        let receiver = outcome.receiver.filter(|_| !is_refused && !for_router);

        self.add_acl_stages(&mut builder, &outcome.hits, own, before, Direction::Outbound);
        let is_routed =
            frames::macs(frame)[0] == self.host().router_mac || outcome.turn != RouteAction::AsAddressed;
        let was_judged = matches!(outcome.drop, Some((reason, _)) if precedes_routing(reason) && outcome.station.is_none());
        if sender.is_some() && is_routed && !for_router && !was_judged {
            self.add_route_stage(&mut builder, outcome.turn);
        }
        if let Some(nic) = sender.filter(|_| after.source != before.source && !for_router) {
            let outlets = self.tables.nat.outbound.iter().filter(|(key, _)| key.0 == nic);
            let owner = outlets
                .map(|(_, it)| it)
                .find(|(_, to)| to.address == after.source.ip())
                .map(|it| it.0.path());
            builder.add_stage(StageKind::Nat, owner, format!("changes its source to {}", after.ends()[0]));
        }
        let fdb_entry = outcome.station.and_then(|at| self.member_at(at));
        if sender.is_some() {
            self.add_backend_stage(&mut builder, own, before.destination.ip(), fdb_entry);
        }
        if let Some((nic, local)) = receiver.and_then(|nic| Some((nic, self.locals.get(&nic)?))) {
            if after.destination != before.destination {
                let rules = self.tables.nat.inbound.iter();
                let owner = rules.filter(|((own, at), _)| *own == nic && at.vip == before.destination.ip());
                let owner = owner.map(|(_, (owner, _))| owner.path()).next();
                builder.add_stage(
                    StageKind::Nat,
                    owner,
                    format!("changes its destination to {}", after.ends()[1]),
                );
            }
            self.add_acl_stages(&mut builder, &outcome.hits, Some(local), &after, Direction::Inbound);
            builder.warn(&local.reference, if receiver == sender { &[] } else { &local.troubles });
        }

        if let Some((reason, nic)) = outcome.drop {
            return builder.dropped(reason.into(), &self.explain(reason, nic, outcome, is_refused));
        }
        let receiver = receiver.and_then(|nic| Some((nic, self.locals.get(&nic)?)));
        for local in own.into_iter().chain(receiver.map(|it| it.1)) {
            if !local.is_running {
                return builder.dropped(
                    "PortDown",
                    &format!("the port of {} is down, so its VM may be off", local.reference),
                );
            }
            if let Some(mtu) = local.mtu.filter(|mtu| frame.len() > *mtu as usize + 14) {
                return builder.dropped(
                    "PortMtu",
                    &format!("the port of {} has the MTU {mtu}; raise it", local.reference),
                );
            }
        }
        if for_router {
            builder.add_stage(StageKind::Router, None, "the router on this host answers it");
            return builder.end(Verdict::Answered, None);
        }
        if let Some((nic, local)) = receiver {
            builder.add_stage_of(StageKind::Port, &local.reference, format!("gets it{}", self.by_port(nic)));
            return builder.end(Verdict::Delivered, None);
        }
        self.leave(builder, own, &after, outcome, fdb_entry)
    }

    fn network_of(&self, local: Option<&Local>) -> Found<'_> {
        local.and_then(|local| self.member(|member| member.owner == local.reference))
    }

    fn is_router(&self, sender: Option<&Local>, address: IpAddr) -> bool {
        let network = self.network_of(sender).map(|it| it.0).filter(|it| !it.is_bridged);
        network.is_some_and(|network| network.subnets.iter().any(|subnet| subnet.router == address))
    }

    /// Adds the ACLs' verdicts at one NIC, on a packet with these addresses.
    fn add_acl_stages(
        &self,
        builder: &mut TraceBuilder,
        hits: &[u64],
        nic: Option<&Local>,
        packet: &Tuple,
        direction: Direction,
    ) {
        let way = if direction == Direction::Inbound { "inbound" } else { "outbound" };
        let mut verdicts = Vec::new();
        for (document, keys) in &self.acls {
            let (Some(acl), path) = (Acl::of(&document.resource), document.reference.path()) else {
                continue;
            };
            let origin =
                nic.and_then(|nic| nic.acl_origins.get(&document.reference)).map_or("", String::as_str);
            let rules = acl
                .rules
                .iter()
                .zip(keys)
                .filter(|(rule, key)| rule.direction == direction && hits.contains(key));
            verdicts.extend(rules.map(|(rule, _)| {
                let tags = nic.map(|nic| self.matched_tags(nic, rule, packet)).unwrap_or_default();
                let name = format!("{path}/aclRules/{}", rule.id.as_str());
                (rule.action, name, format!("at priority {}{tags}{origin}", rule.priority))
            }));
            if hits.contains(&keys[acl.rules.len() + usize::from(direction == Direction::Outbound)]) {
                verdicts.push((
                    acl.default_action(direction),
                    path,
                    format!("by default, as no rule matches{origin}"),
                ));
            }
        }
        verdicts.sort_by_key(|(action, ..)| *action != Action::Allow);
        for (action, name, how) in verdicts {
            let verb = if action == Action::Allow { "allows" } else { "denies" };
            builder.add_stage(StageKind::Acl, Some(name), format!("{verb} it {way}, {how}"));
        }
    }

    /// Says which of a rule's security tags the packet's ends have.
    fn matched_tags(&self, nic: &Local, rule: &Rule, packet: &Tuple) -> String {
        let network = self.network_of(Some(nic)).map_or(0, |(it, _)| it.owner.fingerprint(&[]));
        let ends = [("source", packet.source.ip()), ("destination", packet.destination.ip())];
        let mut said = String::new();
        for (side, (end, address)) in rule.sides().iter().zip(ends).filter(|(side, _)| !side.tags.is_empty())
        {
            let own = self.tables.tags_of(network, address);
            let has = |tag: &&ResourceRef| {
                let mut prefixes = self.tag_prefixes.get(*tag).into_iter().flat_map(|it| it.iter());
                own.contains(&tag.fingerprint(&[])) || prefixes.any(|prefix| prefix.contains(&address))
            };
            said.extend(side.tags.iter().find(has).map(|tag| format!("; its {end} is in {tag}")));
        }
        said
    }

    fn add_route_stage(&self, builder: &mut TraceBuilder, turn: RouteAction) {
        let Some(route) = &self.route else {
            return builder.add_stage(
                StageKind::Route,
                None,
                "no route has the address, so only NAT can take it out",
            );
        };
        let way = match (turn, &route.connection) {
            (RouteAction::ToAppliance(hop), Some(connection)) => {
                format!("by the gateway at {hop} and its connection {connection:?}")
            }
            (RouteAction::ToAppliance(hop), None) => format!("by {hop}"),
            (RouteAction::ToPeer, _) => "by a peering".into(),
            (RouteAction::ToInternet, _) => "by NAT".into(),
            (RouteAction::AsAddressed, _) => "within the network".into(),
            (RouteAction::Nowhere, _) => {
                format!("by {}, which leads nowhere", route.next_hop.as_deref().unwrap_or("a peering"))
            }
        };
        builder.add_stage(StageKind::Route, route.from.clone(), format!("routes {} {way}", route.prefix));
    }

    fn add_backend_stage(
        &self,
        builder: &mut TraceBuilder,
        sender: Option<&Local>,
        vip: IpAddr,
        fdb_entry: Found<'_>,
    ) {
        let Some((own, _)) = self.network_of(sender) else { return };
        // Tenants may have the same VIP, and the back end's network says whose it is.
        let network = fdb_entry.map_or(own, |it| it.0).owner.fingerprint(&[]);
        let groups = self.tables.groups.values();
        for group in groups.filter(|it| it.services.iter().any(|at| (at.network, at.vip) == (network, vip))) {
            builder.warn(&group.owner, self.troubles.get(&group.owner).map_or(&[], Vec::as_slice));
            if let Some((_, backend)) =
                fdb_entry.filter(|it| group.backends.values().any(|at| at.mac == it.1.mac))
            {
                builder.add_stage_of(
                    StageKind::Backend,
                    &backend.owner,
                    format!("is chosen by {}", group.owner),
                );
            }
        }
    }

    fn explain(&self, reason: DropReason, nic: u64, outcome: &TraceResult, is_refused: bool) -> String {
        let mut why = reasons::at_host(reason).to_owned();
        if matches!(reason, DropReason::AclRule | DropReason::AclDefault) && outcome.hits.is_empty() {
            why += "; that is the verdict on its open flow, and another source port shows the rule";
        }
        if let (DropReason::TooBig, Some((network, _))) = (reason, self.network_of(self.locals.get(&nic))) {
            why += &format!("; tenants have {} bytes here", self.host().tenant_mtu(network.meets_seals));
        }
        why + if is_refused { "; the sender gets an ICMP error" } else { "" }
    }

    /// Ends the trace of a packet that leaves this node, by a tunnel or by the uplink.
    fn leave(
        &self,
        mut builder: TraceBuilder,
        sender: Option<&Local>,
        after: &Tuple,
        outcome: &TraceResult,
        fdb_entry: Found<'_>,
    ) -> Hop {
        let (host, destination, frame) =
            (self.host(), after.destination.ip(), frames::encode(&outcome.frame));
        let source = |like: IpAddr| {
            if like.is_ipv4() { host.source4.map(IpAddr::V4) } else { host.source6.map(IpAddr::V6) }
        };
        let [to, _] = frames::macs(&outcome.frame);
        if let Some(((network, Member { owner, place: Place::Remote(address), .. }), (vni, _))) =
            fdb_entry.zip(outcome.station)
        {
            let home = self.network_of(sender).into_iter().flat_map(|(own, member)| {
                member
                    .addresses
                    .iter()
                    .filter(|it| it.ip == after.source.ip())
                    .map(|it| &own.subnets[it.subnet])
            });
            let is_encrypted =
                network.subnets.iter().filter(|it| it.vni == vni).chain(home).any(|it| it.seal.is_some());
            let node = self.peers.iter().find(|(_, own)| *own == address).map(|(node, _)| node.clone());
            let kind = if is_encrypted {
                "VXLAN over IPsec"
            } else if host.uses_nvgre {
                "NVGRE"
            } else {
                "VXLAN"
            };
            let message = format!("at {address} gets it for {owner} in {kind}, with VNI {vni}");
            builder.add_stage(StageKind::Tunnel, node.as_ref().map(ResourceRef::path), message);
            let Some(sender) = source(*address).filter(|_| !self.unroutable.contains(address)) else {
                return builder.unroutable(*address);
            };
            return builder.end(
                Verdict::Forwarded,
                Some(Onward { node, sender, destination, vni, is_encrypted, frame }),
            );
        }
        let way = match sender.and_then(|it| it.vlan) {
            _ if to == host.uplink_mac => "it goes to the underlay's next hop".into(),
            _ if to == BROADCAST => "it is copied to the subnet's other NICs, whose ACLs judge it".into(),
            Some(0) => "it goes to the wire, untagged".into(),
            Some(vlan) => format!("it goes to the wire, on VLAN {vlan}"),
            None => {
                builder.add_stage(StageKind::Router, None, "the agent takes it");
                return builder.end(Verdict::Answered, None);
            }
        };
        builder.add_stage(StageKind::Uplink, None, way);
        let onward =
            Onward { node: None, sender: after.source.ip(), destination, vni: 0, is_encrypted: false, frame };
        builder.end(Verdict::Forwarded, Some(onward).filter(|_| to != BROADCAST))
    }
}

fn precedes_routing(reason: DropReason) -> bool {
    use DropReason::*;
    matches!(
        reason,
        PortBlocked | SourceMac | SourceAddress | DhcpGuard | AclRule | AclDefault | AclMissing | FlowLimit
    )
}
