//! The plan of one virtual gateway on its gateway node: its network namespace, its connections to sites, and its BGP
//! router.

mod connection;
mod outside;
mod plan;
mod router;
mod routes;
mod warnings;

pub use self::connection::ConnectionPlan;
pub use self::outside::Outside;
pub use self::plan::TenantPlan;
pub use self::routes::{Down, Routing};
