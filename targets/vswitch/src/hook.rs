//! The hooks to which the switch's BPF programs attach, and the result of running one on a test frame.

use std::net::IpAddr;

use southd_bpf::to_ip;

use crate::layout;

/// Where a program belongs.
#[derive(Clone, Copy, Debug, PartialEq, Eq, strum::IntoStaticStr)]
#[strum(serialize_all = "snake_case")]
pub enum Hook {
    /// A port's ingress.
    FromPort,
    /// The ingress of a port on a VLAN. It has the same program as any other.
    #[strum(serialize = "from_port")]
    FromVlanPort,
    /// A port's egress.
    ToPort,
    /// The tunnel's ingress.
    FromTunnel,
    /// The service link's ingress. Its egress is that of a port.
    FromService,
    /// The tunnel's egress, for NVGRE and for this machine's own packets to its NICs' public addresses.
    ToTunnel,
    /// The uplink's ingress, for tunnel packets and VLANs.
    FromUplink,
    /// The uplink's egress, which keeps in what should have been encrypted.
    ToUplink,
    /// The ingress of the shaper's far end.
    FromShaper,
    /// The ingress of the default route's device, if that is no uplink and there is no MUX.
    FromOutside,
}

/// How a frame comes to a program in a test run.
#[derive(Clone, Copy, Debug, Default)]
pub struct Arrival {
    /// Its device, which must exist. 0 stands for the loopback device.
    pub ifindex: u32,
    /// Whether it comes back from the shaper.
    pub is_shaped: bool,
    /// The node and the VNI of the tunnel that it has come out of.
    pub tunnel: Option<(IpAddr, u32)>,
    /// The payload of each segment, if it is a GSO packet.
    pub gso_size: u32,
}

impl Arrival {
    /// The start of `struct __sk_buff`, up to `gso_size`.
    pub(crate) fn context(self) -> [u32; 45] {
        const MARK: usize = 2;
        const IFINDEX: usize = 10;
        const CB: usize = 12;
        const GSO_SIZE: usize = 44;
        let mut context = [0; _];
        context[MARK] = if self.is_shaped { layout::MARK_SHAPED } else { 0 };
        (context[IFINDEX], context[GSO_SIZE]) = (self.ifindex, self.gso_size);
        if let Some((node, vni)) = self.tunnel {
            let [a, b, c, d] = to_ip(node);
            context[MARK] = layout::MARK_NVGRE_IN;
            context[CB..][..5].copy_from_slice(&[a, b, c, d, vni]);
        }
        context
    }
}

/// What a program did with a frame in a test run.
#[derive(Debug, PartialEq, Eq)]
pub enum TcVerdict {
    Sent(Vec<u8>),
    Ended,
    LeftToTheHost,
}

impl TcVerdict {
    pub(crate) fn of((action, frame): (u32, Vec<u8>)) -> Self {
        const SHOT: u32 = 2;
        const STOLEN: u32 = 4;
        const REDIRECT: u32 = 7;
        match action {
            REDIRECT => Self::Sent(frame),
            SHOT | STOLEN => Self::Ended,
            _ => Self::LeftToTheHost,
        }
    }
}
