//! Keeps track of which NIC holds each shared address.
//!
//! A host learns that from its guests' ARP and neighbour discovery, and the nodes tell each other directly, so that a
//! failover needs no controller. `table` decides, `peers` has the messages, and `sync` joins the two.

mod peers;
mod sync;
mod table;

pub use self::sync::{FILE, HolderSync};
pub use self::table::Heard;
