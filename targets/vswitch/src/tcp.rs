//! TCP's protocol number and flags, as the flow table holds them.

pub(crate) const TCP: u32 = 6;
pub(crate) const TCP_FIN: u8 = 0x01;
pub(crate) const TCP_RST: u8 = 0x04;
pub(crate) const TCP_ACK: u8 = 0x10;
