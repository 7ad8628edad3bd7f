//! The sizes past which input is refused. `docs/goal-state.md` lists them for users.

/// One goal file, or the body of one `apply`.
pub const FILE_BYTES: usize = 256 << 20;
/// One resource as JSON, with its children.
pub const RESOURCE_BYTES: usize = 16 << 20;
/// One line on the channel: a resource and the message around it.
pub const MESSAGE_BYTES: usize = RESOURCE_BYTES + (1 << 20);
/// Everything between two commits on the channel.
pub const TRANSACTION_BYTES: usize = 1 << 30;
/// Levels of arrays and objects in a resource. It leaves room for a message around the resource.
pub const NESTING: usize = 64;
/// An identifier. With the prefix `southd:` it still fits an interface alias.
pub const ID_BYTES: usize = 248;
/// Rules of one ACL.
pub const ACL_RULES: usize = 16_384;
/// Subnets of one network, and prefixes of its address space.
pub const SUBNETS: usize = 4096;
/// IP configurations of one NIC.
pub const IP_CONFIGURATIONS: usize = 256;
/// Reasons in one resource's state. The rest are counted.
pub const FINDINGS: usize = 32;
/// Front ends of one load balancer.
pub const FRONTENDS: usize = 256;
/// Pools, probes, and rules of each kind, of one load balancer.
pub const BALANCER_CHILDREN: usize = 4096;
/// Pools, inbound NAT rules and port blocks of one IP configuration.
pub const MEMBERSHIPS: usize = 1024;
/// Peers of one MUX.
pub const BGP_PEERS: usize = 64;
/// Endpoints of one load balancer: each rule on each VIP, and each back end of those.
pub const ENDPOINTS: usize = 262_144;
