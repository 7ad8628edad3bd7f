//! The sizes past which input is refused. `docs/reference/limits.md` lists them for users.

/// One goal file, or the body of one `apply`.
pub const FILE_BYTES: usize = 256 << 20;
/// One resource as JSON, with its children.
pub const RESOURCE_BYTES: usize = 16 << 20;
/// One line on the channel: a resource and the message around it.
pub const MESSAGE_BYTES: usize = RESOURCE_BYTES + (1 << 20);
/// Everything between two commits on the channel.
pub const TRANSACTION_BYTES: usize = 1 << 30;
/// Resources in a file, in an `apply`, or between two commits on the channel.
pub const RESOURCES: usize = 1 << 20;
/// Members of all the arrays and objects in a resource, and three more for each object.
pub const VALUES: usize = 1 << 20;
/// The same in a line on the channel.
pub const MESSAGE_VALUES: usize = VALUES + 16;
/// The states, counters and tenants' statistics that a controller holds of one node, as JSON.
pub const REPORT_BYTES: usize = 64 << 20;
/// One host's word on its back ends, as JSON.
pub const HEALTH_BYTES: usize = 8 << 20;
/// Connections to a controller that have not yet said who they are.
pub const HANDSHAKES: usize = 4096;
/// Problems that are listed of a file. Past that, each resource has only its first error.
pub const PROBLEMS: usize = 1000;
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
/// Peers of one MUX, gateway or BGP router.
pub const BGP_PEERS: usize = 64;
/// Endpoints of one load balancer: each rule on each VIP, and each back end of those.
pub const ENDPOINTS: usize = 262_144;
/// Routes of one route table or logical subnet.
pub const ROUTES: usize = 4096;
/// Peerings of one network.
pub const PEERINGS: usize = 256;
/// DNS servers in one list.
pub const DNS_SERVERS: usize = 16;
/// Rules of one port mirror.
pub const MIRROR_RULES: usize = 1024;
/// Prefixes on one side of such a rule.
pub const MIRROR_PREFIXES: usize = 256;
/// Connections of one virtual gateway.
pub const CONNECTIONS: usize = 64;
/// Addresses in one list of a connection, a BGP router or a gateway.
pub const LINK_ADDRESSES: usize = 16;
/// Learned routes of one virtual gateway that are passed on to hosts.
pub const LEARNED_ROUTES: usize = 10_000;
/// Those that its gateway holds.
pub const HELD_ROUTES: usize = 131_072;
/// GRE subnets and public addresses of one pool, and pools of one virtual gateway.
pub const POOL_ADDRESSES: usize = 256;
/// Traffic selectors on one side of a connection.
pub const SELECTORS: usize = 32;
/// A pre-shared key.
pub const SECRET_BYTES: usize = 1024;
/// Policy maps of one virtual gateway.
pub const POLICY_MAPS: usize = 128;
/// Entries of one policy map.
pub const POLICY_ENTRIES: usize = 256;
/// Criteria and actions of one entry, and the values of each that are not prefixes.
pub const POLICY_VALUES: usize = 32;
