//! VICI, charon's control protocol, as `src/libcharon/plugins/vici/README.md` of strongSwan defines it.

mod client;
mod message;
pub mod packet;
#[cfg(test)]
mod tests;

pub use client::Client;
pub use message::Message;
pub use packet::Event;
