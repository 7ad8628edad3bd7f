//! Works out what a host needs of the kernel: its devices, its qdiscs, and which BPF program is attached where.

use ipnet::IpNet;
use southd_kernel::{Desired, Hooks, IpsecRouting};
use southd_plan::{HostPlan, Ports};
use southd_protocol::{Kind, ResourceRef};
use southd_tables::kernel::Wiring;
use southd_vswitch::{Error, Hook, Switch, TunnelSettings};

use crate::node::step::Step;
use crate::role::programs::attachable;

/// The devices of the default routes that are no uplinks.
fn outside_links(wiring: &Wiring) -> impl Iterator<Item = u32> {
    let defaults = wiring.default_routes.iter().flatten().map(|route| route.ifindex);
    defaults.filter(|index| wiring.routed.iter().all(|link| link.ifindex != *index))
}

/// The optional programs that this plan needs.
fn extras(plan: &HostPlan, tunnels: TunnelSettings, wiring: &Wiring) -> Vec<Hook> {
    let has_vlans = plan.bridged().next().is_some();
    let needs = [
        (Hook::FromService, plan.needs_service_link()),
        (Hook::FromUplink, has_vlans || plan.uses_nvgre() || plan.takes_direct() || !tunnels.uses_device),
        (Hook::FromOutside, plan.takes_direct() && outside_links(wiring).next().is_some()),
        (Hook::ToUplink, !plan.encryption().tunnels.is_empty()),
        (Hook::ToTunnel, plan.uses_nvgre() || plan.public_addresses().next().is_some()),
        (Hook::FromShaper, plan.qos().shaper.is_some()),
    ];
    needs.into_iter().filter(|(_, is_needed)| *is_needed).map(|(hook, _)| hook).collect()
}

/// Loads the optional programs. Returns those that loaded, and the error of one that did not.
pub fn prepare(
    plan: Option<&HostPlan>,
    wiring: &Wiring,
    switch: &mut Switch<ResourceRef>,
) -> (Vec<Hook>, Option<Error>) {
    let (mut hooks, mut failure) =
        (plan.map(|plan| extras(plan, switch.tunnels(), wiring)).unwrap_or_default(), None);
    hooks.retain(|hook| switch.prepare(*hook).map_err(|error| failure = Some(error)).is_ok());
    (hooks, failure)
}

pub fn desired<'a>(
    step: &Step<'_>,
    plan: Option<&'a HostPlan>,
    switch: &'a Switch<ResourceRef>,
    extras: &[Hook],
    service_addresses: &'a [IpNet],
) -> Desired<'a> {
    let program = |hook| Some(attachable(switch.program(hook)));
    let extra = |hook| extras.contains(&hook).then(|| attachable(switch.program(hook)));
    let port = Hooks { ingress: program(Hook::FromPort), egress: program(Hook::ToPort) };
    let Some(plan) = plan else {
        let ports = Ports::plan(step.validated.goal(), step.facts).managed();
        return Desired {
            links: ports.into_iter().map(|index| (index, port)).collect(),
            is_partial: true,
            ..Desired::default()
        };
    };
    let only = |ingress| Hooks { ingress: Some(ingress), egress: None };
    let ports = plan.ports().into_iter().map(|index| (index, port));
    let (wiring, has_vlans) = (&step.facts.wiring, plan.bridged().next().is_some());
    let of_vlans = [wiring.untagged, wiring.trunk].into_iter().flatten().filter(|_| has_vlans);
    let uplinks = wiring.routed.iter().map(|link| link.ifindex).chain(of_vlans);
    let on_uplink = Hooks { ingress: extra(Hook::FromUplink), egress: extra(Hook::ToUplink) };
    let outside = outside_links(wiring).filter_map(|index| Some((index, only(extra(Hook::FromOutside)?))));
    Desired {
        tunnel: Some(Hooks { ingress: program(Hook::FromTunnel), egress: extra(Hook::ToTunnel) }),
        annex: extra(Hook::FromService)
            .map(|ingress| (service_addresses, Hooks { ingress: Some(ingress), ..port })),
        leaves_xdp: step.validated.goal().role_of(step.node, Kind::LoadBalancerMuxes).is_some(),
        links: outside.chain(ports).chain(uplinks.map(|index| (index, on_uplink))).collect(),
        shaper: plan.qos().shaper.as_ref().zip(extra(Hook::FromShaper).map(only)),
        shapes: plan.qos().ports.clone(),
        // A VLAN device passes the mode on to its trunk.
        promiscuous: wiring.untagged.filter(|_| has_vlans),
        routes: plan.provider_routes().clone(),
        seal: plan
            .encryption()
            .peers()
            .map(|peers| IpsecRouting { peers, guarded: step.facts.uplink.as_ref().map(|it| it.ifindex) }),
        ..Desired::default()
    }
}
