//! Where a MUX's programs go on its uplinks, and in which mode XDP runs there.
//!
//! XDP runs on the NICs or bonds, below any VLAN device or bridge. The slow path runs on the devices that the host
//! routes by, where the kernel has taken off the tag.

use std::collections::{BTreeMap, BTreeSet};

use itertools::Itertools;
use southd_kernel::{Hooks, Kernel, Program, XdpMode};
use southd_protocol::status::{Finding, StateCode};
use southd_tables::kernel::Wiring;
use southd_tables::mux::{MAX_UPLINKS, Uplink, Uplinks};

/// The indexes of the links that get the XDP program.
pub fn xdp_links(wiring: &Wiring) -> BTreeSet<u32> {
    wiring.routed.iter().map(|link| link.lower).collect()
}

/// The tc programs of each link: the `slow_path` at ingress, and the `learner` of next hops at egress.
pub fn hooks<'a>(wiring: &Wiring, slow_path: Program<'a>, learner: Program<'a>) -> BTreeMap<u32, Hooks<'a>> {
    let mut hooks = BTreeMap::<_, Hooks<'_>>::new();
    for link in &wiring.routed {
        hooks.entry(link.ifindex).or_default().ingress = Some(slow_path);
        hooks.entry(link.lower).or_default().egress = Some(learner);
    }
    hooks
}

/// What the XDP program must know of the uplinks.
pub fn for_programs(wiring: &Wiring, kernel: &Kernel) -> Uplinks {
    let mut uplinks = Uplinks::default();
    uplinks.vlans = wiring.routed.iter().map(|link| link.vlan).filter(|vlan| *vlan != 0).collect();
    for link in wiring.routed.iter().unique_by(|link| (link.lower, link.mac)) {
        let lower = kernel.link(link.lower);
        // The program tells uplinks apart by their MACs, so it must leave two with the same one to the kernel.
        let is_ambiguous =
            wiring.routed.iter().any(|other| other.mac == link.mac && other.lower != link.lower);
        uplinks.links.push(Uplink {
            ifindex: link.lower,
            mac: link.mac,
            is_native: !is_ambiguous
                && lower.and_then(|it| it.xdp).is_some_and(|it| it.mode == XdpMode::Native),
            is_running: lower.is_some_and(|it| it.is_up && it.has_carrier),
        });
    }
    uplinks
}

/// A note on XDP's mode for each link that has the program `id`, and a failure if there are too many.
pub fn findings(wiring: &Wiring, kernel: &Kernel, id: u32) -> Vec<Finding> {
    let note = |index| {
        let link = kernel.link(index)?;
        Some(Finding::note(match (link.xdp.filter(|xdp| xdp.id == id)?.mode, kernel.xdp_refusal(index)) {
            (XdpMode::Native, _) => format!("XDP runs in native mode on {:?}", link.name),
            (_, Some(why)) => {
                format!("XDP runs in generic mode on {:?}, as its driver says: {why}", link.name)
            }
            (_, None) => format!("XDP runs in generic mode on {:?}", link.name),
        }))
    };
    let excess = wiring.routed.iter().unique_by(|link| (link.lower, link.mac)).nth(MAX_UPLINKS).map(|link| {
        let message = format!(
            "{:?} takes no packets for VIPs, as a MUX serves at most {MAX_UPLINKS} MACs; name only the devices that it needs",
            link.name
        );
        Finding::warning(StateCode::PolicyConfigurationFailureOnMux, message)
    });
    xdp_links(wiring).into_iter().filter_map(note).chain(excess).collect()
}
