//! The limits on sizes and counts, past which input is refused. `docs/reference/limits.md` lists them for users.

/// The largest goal file, or body of one `apply`.
pub const FILE_BYTES: usize = 256 << 20;
/// The largest resource as JSON, with its children.
pub const RESOURCE_BYTES: usize = 16 << 20;
/// The longest line on the channel: a resource and the message around it.
pub const MESSAGE_BYTES: usize = RESOURCE_BYTES + (1 << 20);
/// The most bytes between two commits on the channel.
pub const TRANSACTION_BYTES: usize = 1 << 30;
/// The most resources in a file, in an `apply`, or between two commits on the channel.
pub const RESOURCES: usize = 1 << 20;
/// The most JSON values in a resource. Each member of an array or object counts as one, and each object as three more.
pub const VALUES: usize = 1 << 20;
/// The most JSON values in a line on the channel.
pub const MESSAGE_VALUES: usize = VALUES + 16;
/// The most bytes of states, counters and virtual gateways' statistics that a controller holds for one node, as JSON.
pub const REPORT_BYTES: usize = 64 << 20;
/// The most bytes of one host's health reports, as JSON.
pub const HEALTH_BYTES: usize = 8 << 20;
/// The most connections to a controller that have not yet authenticated.
pub const HANDSHAKES: usize = 4096;
/// The most problems that are listed for a file. Past that, each resource shows only its first error.
pub const PROBLEMS: usize = 1000;
/// The deepest nesting of arrays and objects in a resource. It leaves room for a message around the resource.
pub const NESTING: usize = 64;
/// The longest identifier. With the prefix `southd:` it still fits an interface alias.
pub const ID_BYTES: usize = 248;
/// The most rules of one ACL.
pub const ACL_RULES: usize = 16_384;
/// The most prefixes, or port ranges, in one list of an ACL rule.
pub const RULE_LIST: usize = 4096;

/// The most security tags of one NIC, or on one side of an ACL rule.
pub const SECURITY_TAGS: usize = 64;

/// The most `addressPrefixes` of one security tag.
pub const TAG_PREFIXES: usize = 16_384;

/// The most subnets of one network, and prefixes of its address space.
pub const SUBNETS: usize = 4096;
/// The most IP configurations of one NIC.
pub const IP_CONFIGURATIONS: usize = 256;
/// The most `allowedAddressPairs` of one NIC.
pub const ADDRESS_PAIRS: usize = 64;
/// The most addresses of one network that guests may hold by a listed prefix.
pub const LEARNED_ADDRESSES: usize = 1024;
/// The most findings listed in one resource's state. The rest are only counted.
pub const FINDINGS: usize = 32;
/// The most front ends of one load balancer.
pub const FRONTENDS: usize = 256;
/// The most pools, probes, and rules of each kind, of one load balancer.
pub const BALANCER_CHILDREN: usize = 4096;
/// The most pools, inbound NAT rules and port blocks of one IP configuration.
pub const MEMBERSHIPS: usize = 1024;
/// The most SNAT port blocks of one IP configuration on one front end.
pub const SNAT_BLOCKS: usize = 8;
/// The most gateways that run one application gateway.
pub const INSTANCES: usize = 32;
/// The most front ends of one application gateway.
pub const APPLICATION_FRONTENDS: usize = 16;
/// The most children in each other list of an application gateway, and the most paths of one path rule.
pub const APPLICATION_CHILDREN: usize = 128;
/// The most paths of all of an application gateway's rules.
pub const APPLICATION_PATHS: usize = 2048;
/// The most names of one listener.
pub const HOST_NAMES: usize = 16;
/// The most addresses that one pool of an application gateway lists.
pub const BACKEND_ADDRESSES: usize = 1024;
/// The most bytes of a certificate chain with its key.
pub const PEM_BYTES: usize = 32 << 10;
/// The most bytes of an application gateway's error page.
pub const ERROR_PAGE_BYTES: usize = 8 << 10;
/// The most subnets of one outbound NAT rule.
pub const SNAT_SUBNETS: usize = 256;
/// The most BGP peers of one MUX, gateway or virtual gateway.
pub const BGP_PEERS: usize = 64;
/// The most endpoints of one load balancer: each rule on each VIP, and each back end of those.
pub const ENDPOINTS: usize = 262_144;
/// The most routes of one route table or logical subnet.
pub const ROUTES: usize = 4096;
/// The most next hops of one route, counting each back end of a VIP among them.
pub const NEXT_HOPS: usize = 32;
/// The most peerings of one network.
pub const PEERINGS: usize = 256;
/// The most DNS servers in one list.
pub const DNS_SERVERS: usize = 16;
/// The most NTP servers, or DHCP servers to relay to, in one list.
pub const DHCP_SERVERS: usize = 8;
/// The most routes in one `dhcpOptions`. With the default route, they fill one DHCP option.
pub const DHCP_ROUTES: usize = 27;
/// The most raw options in one `dhcpOptions`.
pub const DHCP_OPTIONS: usize = 32;
/// The most bytes of their values together.
pub const DHCP_OPTION_BYTES: usize = 512;
/// The most rules of one port mirror.
pub const MIRROR_RULES: usize = 1024;
/// The most source prefixes, or destination prefixes, of a port mirror's rule.
pub const MIRROR_PREFIXES: usize = 256;
/// The most connections of one virtual gateway.
pub const CONNECTIONS: usize = 64;
/// The most addresses in one list of a connection, a BGP router or a gateway.
pub const LINK_ADDRESSES: usize = 16;
/// The most learned routes of one virtual gateway that are passed on to hosts.
pub const LEARNED_ROUTES: usize = 10_000;
/// The most learned routes that a gateway holds for one virtual gateway.
pub const HELD_ROUTES: usize = 131_072;
/// The most GRE subnets or public addresses of one gateway pool, and pools of one virtual gateway.
pub const POOL_ADDRESSES: usize = 256;
/// The most IPsec traffic selectors on one side of a connection.
pub const SELECTORS: usize = 32;
/// The longest IPsec pre-shared key.
pub const SECRET_BYTES: usize = 1024;
/// The most policy maps of one virtual gateway.
pub const POLICY_MAPS: usize = 128;
/// The most entries of one policy map.
pub const POLICY_ENTRIES: usize = 256;
/// The most criteria or actions of one policy map entry, and the most values of each, unless they are prefixes.
pub const POLICY_VALUES: usize = 32;
