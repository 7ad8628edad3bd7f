//! The gateway role, which connects tenants' virtual networks to their sites by IPsec, GRE or a VLAN.

pub mod connection;
pub mod directories;
mod fence;
pub mod findings;
pub mod instances;
pub mod node;
pub mod slot;
pub mod tenant;
pub mod tenant_state;
