//! Plans how MUXes with no BGP peer share the VIPs out. Each works that out by itself, from the MUXes that it hears.

use std::collections::BTreeMap;
use std::net::IpAddr;

use southd_protocol::ResourceRef;
use southd_protocol::goal::Goal;
use southd_protocol::resources::Mux;

/// A MUX that announces its VIPs by ARP and neighbour discovery, and the others that do.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Layer2Group {
    /// The address that its heartbeats leave from.
    pub own: Option<IpAddr>,
    /// The other MUXes, each with its address in that family, if it has one.
    pub siblings: BTreeMap<ResourceRef, Option<IpAddr>>,
}

impl Layer2Group {
    /// It is `None` unless `node` is such a MUX. `sources` are its provider addresses, with IPv4 first.
    pub(crate) fn plan(node: &ResourceRef, goal: &Goal, sources: &[IpAddr]) -> Option<Self> {
        goal.get::<Mux>(node).filter(|mux| mux.is_layer2())?;
        let own = sources.first().copied();
        let address_of = |other| {
            goal.addresses_of_node(other)
                .into_iter()
                .find(|it| own.is_some_and(|own| own.is_ipv4() == it.is_ipv4()))
        };
        let others = goal.all::<Mux>().filter(|(other, mux)| mux.is_layer2() && *other != node);
        Some(Self { own, siblings: others.map(|(other, _)| (other.clone(), address_of(other))).collect() })
    }
}

/// The one of the `candidates` that holds a VIP, by rendezvous hashing. So a MUX that comes or goes moves only its own
/// VIPs. All releases must agree on this, and it must not change.
pub fn holder_of<'a>(
    vip: IpAddr,
    candidates: impl Iterator<Item = &'a ResourceRef>,
) -> Option<&'a ResourceRef> {
    let vip = vip.to_string();
    candidates.max_by_key(|mux| mux.fingerprint(&["holder", &vip]))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn vips_are_spread_evenly_and_a_lost_mux_moves_only_its_own() {
        let muxes = ["m1", "m2", "m3"].map(|id| format!("/loadBalancerMuxes/{id}").parse().unwrap());
        let vips = (0..900u32).map(|number| IpAddr::from((0xcb00_7100 + number).to_be_bytes()));
        let holders: Vec<_> =
            vips.map(|vip| [3, 2].map(|count| holder_of(vip, muxes[..count].iter()).unwrap())).collect();
        for mux in &muxes {
            assert!((240..360).contains(&holders.iter().filter(|[before, _]| *before == mux).count()));
        }
        assert!(holders.iter().all(|[before, after]| before == after || **before == muxes[2]));
    }
}
