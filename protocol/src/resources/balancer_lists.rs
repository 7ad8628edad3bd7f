//! The property names of a load balancer's lists of children, which rules and NICs refer into.

pub(crate) const FRONTENDS: &str = "frontendIPConfigurations";
pub(crate) const POOLS: &str = "backendAddressPools";
pub(crate) const NAT_RULES: &str = "inboundNatRules";
pub(super) const BALANCING_RULES: &str = "loadBalancingRules";
