/* SPDX-License-Identifier: MIT OR GPL-2.0-only */
/* The entries of ports, addresses, the FDB, routes, mirrors and flood lists. */
#pragma once
#include "config_layout.h"

/* A segment is a VNI, or a VLAN ID plus ON_VLAN. The fields named `vni` hold either. */
#define ON_VLAN 0x01000000
/* The segment for tunnel packets with VNI 0. It matches a MAC on any VLAN. */
#define ANY_VLAN 0x01001000

enum port_flag {
	BLOCKED = 1,
	/* The guest may use any source MAC. */
	ANY_MAC = 2,
	/* The ARP guard is off. */
	ANY_ARP = 4,
	/* The guest is a trusted DHCP server or router. */
	SERVES_DHCP = 8,
	/* On a VLAN, the agent answers the guest's DHCP for this family. */
	MANAGED_DHCP4 = 16,
	MANAGED_DHCP6 = 32,
	/* The NIC has a maximum bandwidth, so even its traffic to local NICs is shaped. */
	HAS_MAXIMUM = 64,
	/* The guest may use the MACs that `stations` has under the port's index plus LISTED_MAC. */
	LISTS_MACS = 128,
	/* The guest may come to hold a shared address. */
	MAY_CLAIM = 256,
	/* The guest's packets get the port's `dscp`. */
	SETS_DSCP = 512
};

/* A flag on the segment in a key of `stations`: the segment is the index of a port that may use the key's MAC. */
#define LISTED_MAC 0x80000000

/* The port of a local NIC: a tap or veth device. Its key is the device's index. */
struct port {
	__u64 nic;
	__u64 network;
	struct mac mac;
	__u16 flags;
	/* Its VLAN plus ON_VLAN, or 0 in a virtual network. */
	__u32 segment;
	/* The most broadcasts per second, or 0 for no limit. */
	__u32 storm_limit;
	/* Its class at the shaper, or 0 for none. */
	__u64 class;
	/* For IPv4 and IPv6, the segment whose own server answers the guest's DHCP, or 0. */
	__u32 dhcp_segment[2];
	__u64 dscp;
};

struct address_key {
	__u64 nic;
	struct ip ip;
};

/* An address's role in NAT. A floating IP is a VIP that the guest has itself, and may use only for replies. */
enum nat { NO_NAT, TRANSLATED, FLOATING };

enum address_flag {
	/*
	 * The entry is for all addresses of its family that are not the NIC's own. Its key is the unspecified address.
	 */
	WILDCARD = 1,
	/* The guest chooses its own addresses. */
	UNMANAGED = 2,
	/* The agent answers DNS at the router's address. */
	HAS_DNS = 4,
	/* Its packets may be encrypted, so its MTU leaves room for IPsec. */
	MAY_BE_ENCRYPTED = 8,
	/* Its ACLs may name security tags for the local end of a connection, or for the remote end. */
	TAGS_LOCAL_END = 16,
	TAGS_REMOTE_END = 32,
	/* A DHCP server on its segment answers the guest, and not the agent. */
	BRIDGES_DHCP = 64,
	/* A WILDCARD entry is only for the addresses in the prefix set that has the NIC's number. */
	RESTRICTED = 128,
	/* The entry is for a shared address, or for prefixes that may have one. */
	MAY_BE_SHARED = 256
};

/* The ACLs of an address: those of its IP configuration, its NIC's security tags, its subnet and its network's edge. */
#define ACL_LAYERS 4

/* One IP address of a local NIC, with its policy. */
struct address {
	__u64 nic;
	__u64 network;
	/* For each direction, its ACLs in the order of evaluation. A 0 ends the list. */
	__u64 acl[DIRECTIONS][ACL_LAYERS];
	/* Changes whenever `acl` does. The ACLs are evaluated again for a flow that has another epoch. */
	__u64 epoch;
	/* Keys in `routes`, `meters`, `prefixes` and `mirrors`. 0 is none. */
	__u64 routes;
	__u64 meter;
	__u64 unbilled;
	__u64 mirror[2];
	struct ip router;
	struct ip broadcast;
	__u32 flow_limit;
	__u16 flags;
	/* The subnet's IPsec ID, or 0 if it is not encrypted. */
	__u16 seal;
	__u32 vni;
	__u16 nat;
	/* The host number of its alias on the service link, or 0. */
	__u16 alias;
};

/* The key of the forwarding database (FDB): a MAC in a segment. */
struct fdb_key {
	__u32 vni;
	struct mac mac;
	__u16 unused;
};

enum fdb_flag {
	/* The port is a veth whose peer is in another namespace, so bpf_redirect_peer works. */
	HAS_PEER = 1,
	/* The NIC receives mirrored frames from other hosts. */
	IS_COLLECTOR = 2,
	/* The NIC is on a VLAN. */
	BRIDGED = 4,
	/* The NIC is local and has an address in an encrypted subnet. */
	REQUIRES_IPSEC = 8,
	/* The NIC is local, and the agent relays its guest's DHCP. */
	RELAYS_DHCP = 16
};

/* An FDB entry: the local port or the remote host that has a MAC. */
struct fdb_entry {
	/* The local NIC, or 0 for a remote one. */
	__u64 nic;
	/* For a remote NIC, its host's tunnel address. For a local one, the address whose ACLs apply to multicast. */
	struct ip ip;
	/* The local port. It is 0 while the port is absent or blocked. */
	__u32 ifindex;
	__u16 flags;
	/* The subnet's IPsec ID, or 0 if it is not encrypted. */
	__u16 seal;
};

/* A learned MAC on a VLAN: the port that last sent from it, although it is not that port's own. */
struct learned_mac {
	__u32 ifindex;
	__u32 expires;
};

struct endpoint_key {
	__u64 network;
	struct ip ip;
};

enum role { GUEST, ROUTER, VIP, SHARED };

/*
 * The owner of an IP address in a virtual network. It serves as the route to that address and as its neighbour entry.
 */
struct endpoint {
	/* For a link-local address, the configured address that ACLs and routes see in its place. */
	struct ip judged_as;
	/* The subnet. It is 0 for the router's link-local address, which is in every subnet. */
	__u32 vni;
	struct mac mac;
	__u16 role;
};

/*
 * A route's action. AS_ADDRESSED forwards a packet as if there were no route table, and VNET_LOCAL does the same but
 * never by NAT. UNREACHABLE drops it with an ICMP error, and BLACKHOLE without. MISSING stands in for routes that are
 * not in force.
 */
enum route_action { AS_ADDRESSED, VNET_LOCAL, TO_APPLIANCE, TO_PEER, TO_INTERNET, UNREACHABLE, BLACKHOLE, MISSING };

/*
 * The rank of a MISSING route. No user-defined route may override it, as the route that it stands in for might have
 * won.
 */
#define HIGHEST_RANK 255

struct route {
	/* The network of the next hop. */
	__u64 network;
	/* The next hop's address, for TO_APPLIANCE. */
	struct ip hop;
	/* An `enum route_action`. */
	__u32 way;
	/* Set for a peering that accepts only the sending network's own source addresses. It may be EXCEPT_FROM_GATEWAY. */
	__u16 refuses_forwarded;
	/* The prefix length plus 1. It is 0 for the catch-all entries that make a table match every address. */
	__u16 rank;
	/* For TO_APPLIANCE with several next hops, their key in `next_hop_groups`. */
	__u64 group;
};

#define MAX_NEXT_HOPS 32

/* One of the several next hops of a route. */
struct next_hop {
	__u64 network;
	/* What its share of the connections is hashed from: its NIC, or for a shared address a hash of that. */
	__u64 id;
	struct ip ip;
	__u32 is_up;
	__u32 is_shared;
};

struct next_hop_group {
	__u64 count;
	struct next_hop member[MAX_NEXT_HOPS];
};

/* The peering also accepts what the network's virtual gateway forwards. */
#define EXCEPT_FROM_GATEWAY 2

/* The result of routing a packet: its next hop, its key in the FDB, and its `enum route_action`. */
struct route_result {
	struct endpoint_key hop;
	struct fdb_key station;
	__u32 way;
};

/* A port mirror. */
struct mirror {
	/* The ACL that selects the packets to copy, or 0 to copy all. */
	__u64 filter;
	/* For a local collector, its NIC and its port. */
	__u64 nic;
	__u32 ifindex;
	/* For a remote collector, its VNI and its host. */
	__u32 vni;
	struct ip host;
	struct mac collector;
	__u16 unused;
};

struct flood_key {
	__u32 vni;
	__u32 index;
};

/* One entry of a segment's flood list: a local port, or else a remote host. Ports come before hosts. */
struct flood {
	struct ip host;
	__u32 ifindex;
	/* The subnet's IPsec ID, or 0 if it is not encrypted. */
	__u32 seal;
};

/*
 * A prefix in a route table or in a prefix set. The set with a network's number is its address space, to which no
 * packet leaves by NAT. Set 0 has the destinations that are exempt from SNAT.
 */
struct prefix_key {
	__u32 length;
	__u32 set[2];
	struct ip ip;
};
