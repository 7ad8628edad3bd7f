//! The routing information bases: each peer's Adj-RIB-In and Adj-RIB-Out, and best-path selection.

mod best;
mod export;
mod inbound;
mod outbound;
mod path;

pub use best::{Learned, Snapshot};
pub use export::Export;
pub use inbound::AdjRibIn;
pub use outbound::AdjRibOut;
pub use path::{AsPath, DEFAULT_PREFERENCE, Path, Segment};
