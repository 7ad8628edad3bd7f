//! VICI, charon's control protocol, as `src/libcharon/plugins/vici/README.md` of strongSwan defines it.

mod client;
#[cfg(feature = "fuzzing")]
pub mod fuzzing;
mod message;
mod packet;
#[cfg(test)]
mod tests;

pub use client::{Client, Event};
pub use message::Message;
