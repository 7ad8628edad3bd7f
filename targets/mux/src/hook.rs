//! The hooks to which the MUX's BPF programs attach, and the result of running one on a test frame.

/// Where a program belongs.
#[derive(Clone, Copy, Debug, PartialEq, Eq, strum::IntoStaticStr, strum::EnumIter)]
pub enum Hook {
    #[strum(serialize = "southd_mux")]
    Xdp,
    #[strum(serialize = "by_kernel")]
    FromUplink,
    #[strum(serialize = "learn_next_hop")]
    ToUplink,
    #[strum(serialize = "discard")]
    FromTunnel,
    /// Only for NVGRE, and for this machine's own packets to a VIP.
    #[strum(serialize = "to_tunnel")]
    ToTunnel,
}

/// What a program did with a frame in a test run.
#[derive(Debug, PartialEq, Eq)]
pub enum Verdict {
    Dropped,
    Passed(Vec<u8>),
    Sent(Vec<u8>),
}

impl Verdict {
    pub(crate) fn of(hook: Hook, (action, frame): (u32, Vec<u8>)) -> Self {
        const XDP_PASS: u32 = 2;
        const XDP_TX: u32 = 3;
        const XDP_REDIRECT: u32 = 4;
        const TC_ACT_REDIRECT: u32 = 7;
        const TC_ACT_UNSPEC: u32 = u32::MAX;
        match (hook, action) {
            (Hook::Xdp, XDP_PASS) | (_, TC_ACT_UNSPEC) => Self::Passed(frame),
            (Hook::Xdp, XDP_TX | XDP_REDIRECT) | (_, TC_ACT_REDIRECT) => Self::Sent(frame),
            _ => Self::Dropped,
        }
    }
}
