//! Reads facts about this machine: an uplink's state, and the kernel's release.

use southd_kernel::Kernel;
use southd_plan::Uplink;

/// Describes the link of this name as an uplink, if it exists. `mbps` is its speed, if that is known.
pub fn uplink(kernel: &Kernel, name: &str, mbps: Option<u32>) -> Option<Uplink> {
    let link = kernel.link_named(name)?;
    let addresses =
        kernel.addresses().iter().filter(|(index, _)| *index == link.index).map(|(_, address)| *address);
    let is_running = link.is_up && link.has_carrier;
    Some(Uplink {
        ifindex: link.index,
        mac: link.mac,
        mtu: link.mtu,
        mbps,
        is_running,
        addresses: addresses.collect(),
    })
}

pub fn kernel_release() -> String {
    std::fs::read_to_string("/proc/sys/kernel/osrelease").unwrap_or_default().trim().into()
}
