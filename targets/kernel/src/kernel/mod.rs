//! The host's network state: a cache of what the kernel has, and the apply step that changes it.

mod apply;
mod attachments;
mod devices;
mod ipsec;
mod local_routes;
mod state;
mod wiring;

pub use apply::{Desired, Outcomes};
pub use local_routes::LocalRoute;
pub use state::Kernel;
