//! The MUX's packet counters and drop reasons.

use strum::{EnumCount, EnumIter, FromRepr, IntoEnumIterator, IntoStaticStr};

use crate::layout;

/// Why a packet was dropped. `docs/reference/status.md` explains each.
#[derive(Clone, Copy, Debug, PartialEq, Eq, EnumCount, EnumIter, FromRepr, IntoStaticStr)]
#[repr(u32)]
pub enum DropReason {
    Malformed = layout::DROP_MALFORMED,
    NoService = layout::DROP_NO_SERVICE,
    NoBackend = layout::DROP_NO_BACKEND,
    LoneFragment = layout::DROP_LONE_FRAGMENT,
    TooBig = layout::DROP_TOO_BIG,
    KernelError = layout::DROP_KERNEL_ERROR,
    SearchLimit = layout::DROP_SEARCH_LIMIT,
}

const _: () =
    assert!(DropReason::COUNT + 1 == layout::DROP_REASONS as usize, "each reason in C has a name here");

/// The counters of one VIP, or of all VIPs of one family. The totals include dropped packets.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Traffic {
    pub packets: u64,
    pub bytes: u64,
    pub syn: u64,
    /// The connections for which a back end was selected.
    pub opened: u64,
    /// Those that were then confirmed, and entered the connection table.
    pub held: u64,
    /// Those that found no room there.
    pub not_held: u64,
    /// The packets that XDP passed to the slow path.
    pub by_kernel: u64,
    /// The connections that it did not know, and whose back end it found by asking hosts.
    pub recovered: u64,
    /// The reasons that have occurred, with their counts.
    pub drops: Vec<(DropReason, u64)>,
}

impl Traffic {
    /// The counters in a VIP's entry, which is absent if the address is no VIP.
    pub(crate) fn of_vip(entry: &[layout::vip]) -> Self {
        let mut all = layout::traffic::default();
        if let [vip] = entry {
            (all.packets, all.bytes, all.syn, all.opened) = (vip.packets, vip.bytes, vip.syn, vip.opened);
            (all.held, all.not_held, all.by_kernel, all.drops) =
                (vip.held, vip.not_held, vip.by_kernel, vip.drops);
            all.recovered = vip.recovered;
        }
        Self::sum(&[all])
    }

    pub(crate) fn sum(per_cpu: &[layout::traffic]) -> Self {
        let sum =
            |field: &dyn Fn(&layout::traffic) -> u64| per_cpu.iter().map(field).fold(0, u64::wrapping_add);
        let drops = DropReason::iter().map(|reason| (reason, sum(&|cpu| cpu.drops[reason as usize])));
        Self {
            packets: sum(&|cpu| cpu.packets),
            bytes: sum(&|cpu| cpu.bytes),
            syn: sum(&|cpu| cpu.syn),
            opened: sum(&|cpu| cpu.opened),
            held: sum(&|cpu| cpu.held),
            not_held: sum(&|cpu| cpu.not_held),
            by_kernel: sum(&|cpu| cpu.by_kernel),
            recovered: sum(&|cpu| cpu.recovered),
            drops: drops.filter(|(_, count)| *count > 0).collect(),
        }
    }
}
