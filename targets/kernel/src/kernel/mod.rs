//! The host's network state: a cache of what the kernel has, and the apply step that changes it.

mod apply;
mod attachments;
mod devices;
mod ipsec;
mod state;
mod wiring;

pub use apply::{Desired, Outcomes};
pub use state::Kernel;
