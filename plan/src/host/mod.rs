//! The plan of a host: its switch's tables, its queues, and the services that it runs for its guests.

mod demand;
mod plan;
mod replan;

pub use self::plan::HostPlan;
