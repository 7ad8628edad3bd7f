//! How the switch builds and takes apart tunnel packets: the operator's settings, and what the kernel can do.

use southd_bpf::{Error, Object};

use crate::layout;
use crate::maps::flags;

const PROBE: &str = "probe_decap";

/// The operator's settings for the host's tunnels. By default the programs handle tunnel packets themselves.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct TunnelSettings {
    /// Whether all VXLAN packets go through the VXLAN device, and so through the host's firewall.
    pub uses_device: bool,
    /// Whether a tunnel packet gets the DSCP of the packet in it.
    pub copies_dscp: bool,
}

impl TunnelSettings {
    /// The bits of `config.flags`.
    pub(crate) fn flags(self) -> u32 {
        flags([(layout::TUNNELS_IN_BPF, !self.uses_device), (layout::COPIES_DSCP, self.copies_dscp)])
    }
}

/// Asks the kernel which packets a program can decapsulate. Returns bits of `config.flags`.
pub(crate) fn probe(object: &mut Object) -> Result<u32, Error> {
    let mut frame = [0; 256];
    frame[12..15].copy_from_slice(&[0x08, 0x00, 0x45]);
    object.load_program(PROBE)?;
    Ok(object.run(PROBE, &frame)?.0)
}
