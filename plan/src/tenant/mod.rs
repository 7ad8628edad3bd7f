//! The plan of one virtual gateway on its gateway node: its network namespace, its connections to sites, and its BGP
//! router.

mod connection;
mod gateway_node;
mod plan;
mod router;
mod routes;
mod warnings;

pub use self::connection::ConnectionPlan;
pub use self::gateway_node::GatewayNode;
pub use self::plan::TenantPlan;
pub use self::routes::{Down, Routing};
