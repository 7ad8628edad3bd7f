//! The agent's state directory: what it keeps on disk to survive a restart, and the lock that guards it.

pub mod files;
pub mod health;
pub mod journal;
pub mod left_out;
pub mod lock;
pub mod metering;
