//! The state machine of one peer (RFC 4271, section 8). It is given events and the time, and leaves actions to be taken.

mod dialler;
mod event;
mod handshake;
mod opening;
mod peer;
mod report;
mod session;

pub use self::event::{Action, Event, LinkId};
pub use self::peer::Peer;
