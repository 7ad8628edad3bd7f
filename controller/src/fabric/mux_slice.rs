//! What a MUX needs of the goal: whatever has a VIP outside the virtual networks, and the way to its back ends.

use std::collections::BTreeSet;

use southd_protocol::goal::{Changed, Goal};
use southd_protocol::resources::{LoadBalancer, Nic, Resource};
use southd_protocol::{Kind, ResourceRef};

/// An internal VIP is balanced on its clients' hosts.
fn is_external(goal: &Goal, owner: &ResourceRef) -> bool {
    match goal.get::<LoadBalancer>(owner) {
        Some(balancer) => balancer.frontends.iter().any(|frontend| frontend.network().is_none()),
        None => {
            owner.kind == Kind::PublicIpAddresses
                && goal.referrers(owner).any(|user| user.kind != Kind::GatewayPools)
        }
    }
}

fn is_backend(goal: &Goal, nic: &ResourceRef) -> bool {
    goal.balancers_of(nic).any(|owner| is_external(goal, owner))
}

pub(super) fn needs(node: &ResourceRef, goal: &Goal, reference: &ResourceRef) -> bool {
    match reference.kind {
        Kind::LoadBalancerMuxes => reference == node,
        // They say which of a server's addresses to tunnel to.
        Kind::LogicalNetworks => true,
        Kind::VirtualNetworkManager => true,
        Kind::LoadBalancers | Kind::PublicIpAddresses => is_external(goal, reference),
        Kind::NetworkInterfaces => is_backend(goal, reference),
        Kind::Servers | Kind::VirtualNetworks => {
            goal.nics_of(reference).any(|(nic, _)| is_backend(goal, nic))
        }
        _ => false,
    }
}

/// Besides those that changed, the resources whose place in the slice may have changed with them.
pub(super) fn affected(goal: &Goal, changed: &[Changed]) -> BTreeSet<ResourceRef> {
    let mut affected = BTreeSet::new();
    for version in changed.iter().flat_map(Changed::versions) {
        let named = version.resource.references().into_iter().map(|(_, named)| named);
        match version.resource {
            Resource::Nic(_) => affected.extend(named.cloned()),
            Resource::LoadBalancer(_) => {
                for reference in named.chain(goal.referrers(&version.reference)) {
                    let place = goal
                        .get::<Nic>(reference)
                        .into_iter()
                        .flat_map(|nic| nic.server.iter().chain(nic.network()));
                    affected.extend(place.chain([reference]).cloned());
                }
            }
            _ => {}
        }
    }
    affected
}
