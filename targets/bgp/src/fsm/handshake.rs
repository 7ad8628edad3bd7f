//! A connection in the OpenSent or OpenConfirm state.

use std::net::IpAddr;
use std::time::Instant;

use crate::wire::Open;

pub struct Handshake {
    pub is_dialled: bool,
    pub deadline: Instant,
    /// Our own address on this connection.
    pub local: IpAddr,
    /// The OPEN that we sent, and the peer's once it has come.
    pub ours: Open,
    pub theirs: Option<Open>,
}
