//! The routing information bases: what each peer announced, the best of that, and what each peer was told.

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
