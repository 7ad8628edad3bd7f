//! The property names of a load balancer's front ends, pools and rules, which references to those children contain.

pub(crate) const FRONTENDS: &str = "frontendIPConfigurations";
pub(crate) const POOLS: &str = "backendAddressPools";
pub(crate) const NAT_RULES: &str = "inboundNatRules";
pub(super) const BALANCING_RULES: &str = "loadBalancingRules";

/// The property by which a NIC or a load balancer names the application gateway that it was generated for.
pub(crate) const GENERATED_FOR: &str = "applicationGateway";
