//! Connections as release 0.1.0 has them, with the flow and the NAT session apart. Its maps have that form, and so do
//! the flows that move with a NIC, whatever release the two hosts run.

use bytemuck::{Pod, Zeroable};
use southd_bpf::fingerprint;

use crate::layout::{self, connection_state, flow, flow_key, ip};
use crate::resets::{self, RESET_GRACE};
use crate::tcp::{TCP, UDP};

/// The tag that an export starts with. It is a hash of that release's layouts, in this machine's byte order.
pub(crate) fn tag() -> [u8; 8] {
    const KEY: &str = "HASH BPF_F_NO_PREALLOC pubnic:__u64,publocal:ip,pubremote:ip,publocal_port:__u16,\
        pubremote_port:__u16,pubprotocol:__u32,__u64pubword:[__u32;4usize],__u32pubword:[__u32;4usize],\
        __u32__u16__u16__u32";
    const FLOW: &str = "pubepoch:__u64,pubexpires:__u32,pubopened:__u8,pubverdict:__u8,pubseen:[__u8;2usize],\
        __u64__u32__u8__u8__u8";
    const SESSION: &str = "pubpublic:ip,pubexpires:__u32,pubacknowledged:[__be32;2usize],pubport:__be16,\
        pubidle_seconds:__u16,pubflags:__u16,pubseen:[__u8;2usize],pubword:[__u32;4usize],\
        __u32__u32__be32__be16__u16__u16__u8";
    fingerprint(&(format!("{KEY} {FLOW}"), format!("{KEY} {SESSION}"))).get().to_ne_bytes()
}

/// One exported connection. Each part has the seconds that it has left, which are 0 if it is absent.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub(crate) struct Connection {
    nic: u64,
    local: ip,
    remote: ip,
    ports: [u16; 2],
    protocol: u32,

    epoch: u64,
    flow_seconds: u32,
    opened: u8,
    verdict: u8,
    flow_seen: [u8; 2],

    public: ip,
    session_seconds: u32,
    acknowledged: [u32; 2],
    port: u16,
    idle_seconds: u16,
    flags: u16,
    session_seen: [u8; 2],

    /// Release 0.1.0 leaves these four bytes zero, and does not read them.
    client_port: u16,
    unused: u16,
}

/// The connection of a NAT session that has no flow. `session` has only the fields of a session.
pub(crate) fn from_session(key: &flow_key, session: &flow) -> connection_state {
    // In the key of an echo's session, only the local port has the identifier.
    let has_ports = [TCP, UDP].contains(&key.protocol);
    let key = flow_key { remote_port: if has_ports { key.remote_port } else { key.local_port }, ..*key };
    let flags = u32::from(session.flags) | layout::HAS_SESSION;
    // Such a session expires after the grace period for its resets, and not at its idle timeout.
    let grace = if resets::applies(&key, session) { RESET_GRACE - 1 } else { 0 };
    let flow = flow {
        opened: if flags & layout::SNAT_PORT == 0 { layout::IN } else { layout::OUT } as u8,
        flags: flags as u16,
        idle_at: session.expires.saturating_sub(grace),
        ..*session
    };
    connection_state { key, flow }
}

impl Connection {
    /// Exports a flow that is live at `time`.
    pub(crate) fn of(key: &flow_key, flow: &flow, time: u32) -> Self {
        let has_session =
            u32::from(flow.flags) & (layout::HAS_SESSION | layout::ONE_TO_ONE) == layout::HAS_SESSION;
        let grace = if resets::applies(key, flow) { RESET_GRACE - 1 } else { 0 };
        Self {
            nic: key.nic,
            local: key.local,
            remote: key.remote,
            ports: [key.local_port, key.remote_port],
            protocol: key.protocol,
            epoch: flow.epoch,
            flow_seconds: flow.expires - time,
            opened: flow.opened,
            verdict: flow.verdict,
            flow_seen: flow.seen,
            public: flow.public,
            // A session that is past its idle timeout moves too, as its connection may go on.
            session_seconds: if has_session { (flow.idle_at + grace).saturating_sub(time).max(1) } else { 0 },
            acknowledged: flow.acknowledged,
            port: flow.port,
            idle_seconds: flow.idle_seconds,
            flags: flow.flags,
            session_seen: flow.seen,
            client_port: flow.client_port,
            unused: 0,
        }
    }

    /// The connection as a flow of `nic`, and the `import_flag` that says if it is only a session.
    pub(crate) fn join(self, nic: u64) -> (connection_state, layout::import_flag) {
        let Self { local, remote, ports: [local_port, remote_port], protocol, .. } = self;
        let Self { public, acknowledged, port, idle_seconds, flags, client_port, opened, verdict, .. } = self;
        let key = flow_key { nic, local, remote, local_port, remote_port, protocol };
        let (expires, seen, none) = (self.session_seconds, self.session_seen, flow::default());
        let session =
            flow { expires, seen, public, acknowledged, port, idle_seconds, flags, client_port, ..none };
        let state = match self.session_seconds {
            0 => connection_state { key, flow: flow { acknowledged, ..none } },
            _ => from_session(&key, &session),
        };
        if self.flow_seconds == 0 {
            return (state, layout::SESSION_ONLY);
        }
        let expires = self.flow_seconds.max(state.flow.idle_at);
        (
            connection_state {
                key,
                flow: flow { expires, opened, verdict, seen: self.flow_seen, ..state.flow },
            },
            0,
        )
    }
}
