//! The hooks to which the switch's BPF programs attach, and the result of running one on a test frame.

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
    /// The tunnel's egress, for NVGRE.
    ToTunnel,
    /// The uplink's ingress, for tunnel packets and VLANs.
    FromUplink,
    /// The uplink's egress, which keeps in what should have been encrypted.
    ToUplink,
    /// The ingress of the shaper's far end.
    FromShaper,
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
