//! Reads facts about this machine: its uplinks' state, and the kernel's release.

use southd_kernel::Kernel;
use southd_plan::{Facts, Uplink};
use southd_protocol::status::{Finding, StateCode};
use southd_tables::kernel::Wiring;

/// All uplinks taken as one, if any exists. `mbps` is their speed, if that is known.
pub fn uplinks(wiring: &Wiring, mbps: Option<u32>) -> Option<Uplink> {
    let link = wiring.provider_link(&[])?;
    Some(Uplink {
        ifindex: link.ifindex,
        mac: link.mac,
        mtu: wiring.mtu(&[])?,
        mbps,
        is_running: link.is_running,
        addresses: wiring.addresses(),
    })
}

/// The warnings about uplinks that do not work while another does.
pub fn lost_uplinks(facts: &Facts) -> impl Iterator<Item = Finding> {
    let works = facts.uplink.as_ref().is_some_and(|uplink| uplink.is_running);
    facts.wiring.broken.iter().filter(move |_| works).map(|name| {
        let message =
            format!("the uplink {name:?} is missing, down or without a carrier; the others carry all");
        Finding::warning(StateCode::HostUnreachable, message)
    })
}

/// Describes a gateway's external interface, if it exists.
pub fn external(kernel: &Kernel, name: &str) -> Option<Uplink> {
    let link = kernel.link_named(name)?;
    let addresses =
        kernel.addresses().iter().filter(|(index, _)| *index == link.index).map(|(_, address)| *address);
    let is_running = link.is_up && link.has_carrier;
    Some(Uplink {
        ifindex: link.index,
        mac: link.mac,
        mtu: link.mtu,
        mbps: None,
        is_running,
        addresses: addresses.collect(),
    })
}

pub fn kernel_release() -> String {
    std::fs::read_to_string("/proc/sys/kernel/osrelease").unwrap_or_default().trim().into()
}
