//! Where things run: the host of each NIC, the gateway of each virtual gateway, and each node's provider addresses.
//!
//! These modules only decide. Each decision is an edited resource, which the caller commits like any other change.

mod addresses;
mod gateways;
mod nics;

pub use self::addresses::with_uplink_addresses;
pub use self::gateways::{GatewayPlacement, fail_over, is_healthy_gateway};
pub use self::nics::{NicPlacement, nics_with_ports_on};
