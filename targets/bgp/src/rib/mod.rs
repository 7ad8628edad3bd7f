//! The routing information bases: each peer's Adj-RIB-In and Adj-RIB-Out, and best-path selection.

mod best;
mod export;
mod inbound;
mod outbound;

pub use best::{Learned, Snapshot};
pub use export::Export;
pub use inbound::AdjRibIn;
pub use outbound::AdjRibOut;

pub use crate::path::{AsPath, DEFAULT_PREFERENCE, Path};
