//! The protocol numbers of TCP and UDP, and TCP's flags, as the flow table holds them.

pub(crate) const TCP: u32 = 6;
pub(crate) const UDP: u32 = 17;
pub(crate) const TCP_FIN: u8 = 0x01;
pub(crate) const TCP_RST: u8 = 0x04;
const TCP_ACK: u8 = 0x10;

/// Whether either direction has had a RST, or both a FIN.
pub(crate) fn is_closed([out, back]: [u8; 2]) -> bool {
    (out | back) & TCP_RST != 0 || out & back & TCP_FIN != 0
}

/// Whether both directions have sent an ACK, and the connection has not been closed since.
pub(crate) fn is_established([out, back]: [u8; 2]) -> bool {
    out & back & TCP_ACK != 0 && !is_closed([out, back])
}
