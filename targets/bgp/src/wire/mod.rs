//! Encodes and decodes BGP messages, with netgauze.
//!
//! netgauze's parser for whole messages fails at the first part that it rejects. So messages are split here,
//! and each capability, attribute and prefix is given to it separately.

mod attributes;
mod message;
mod notification;
mod open;
mod pack;
mod update;

pub use message::{Encoding, MAX_MESSAGE, Message, keepalive, next_message};
pub use notification::notification_for;
pub use open::{Open, Restart};
pub use pack::{announcement, is_unicast, room, size, withdrawal};
pub use update::{Update, can_forward};
