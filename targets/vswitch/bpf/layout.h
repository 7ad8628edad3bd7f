/* SPDX-License-Identifier: MIT OR GPL-2.0-only */
/*
 * The keys and values of the switch's maps. The Rust types are generated from this file, so a struct must have no
 * implicit padding.
 *
 * An upgrade carries fields over by name. So a field keeps its name, a new one must make sense as zero, and one whose
 * meaning changes must be renamed.
 */
#pragma once
#include "bpf/include/types.h"

/* A packet's direction, from the NIC's point of view. */
enum direction { OUT, IN, DIRECTIONS };

/* Why a packet was dropped. A reason is an index into pinned counters, so a new one goes at the end. */
enum drop {
	PASS,
	DROP_MALFORMED,
	DROP_NOT_IP,
	DROP_PORT_BLOCKED,
	DROP_SOURCE_MAC,
	DROP_SOURCE_ADDRESS,
	DROP_FORBIDDEN_ND,
	DROP_ACL_RULE,
	DROP_ACL_DEFAULT,
	DROP_ACL_MISSING,
	DROP_FLOW_LIMIT,
	DROP_TOO_BIG,
	DROP_TTL_EXPIRED,
	DROP_NO_ROUTE,
	DROP_NO_NEIGHBOUR,
	DROP_NO_SERVICE,
	DROP_WRONG_ADDRESS,
	DROP_UNKNOWN_NODE,
	DROP_FROM_HOST,
	DROP_KERNEL_ERROR,
	DROP_NO_BACKEND,
	DROP_NO_TRANSLATION,
	DROP_NO_PORT,
	DROP_ARP_GUARD,
	DROP_DHCP_GUARD,
	DROP_STORM_LIMIT,
	DROP_SERVICE_LIMIT,
	DROP_BLACK_HOLE,
	DROP_NOT_FROM_PEER,
	DROP_NOT_ENCRYPTED,
	DROP_ROUTE_MISSING,
	DROP_CONGESTION,
	DROP_REASONS
};

#define DROP_SLOTS 64

/* The bits of `config.flags`. */
enum config_flag {
	/* The kernel can fragment outer packets. */
	FRAGMENTS_TUNNELS = 1,
	USES_NVGRE = 2,
	ROUTER_IS_OFF = 4,
	FLOW_LOGS_ON = 8,
	CAN_ENCRYPT = 16,
	HAS_PUBLIC_ADDRESSES = 32,
	/* The programs write and remove tunnel headers themselves where they can. */
	TUNNELS_IN_BPF = 64,
	/* The outer header gets the packet's DSCP. */
	COPIES_DSCP = 128,
	/* The kernel lets a program decapsulate a GSO packet, and a packet of another family than its tunnel. */
	CAN_DECAP_GSO = 256,
	CAN_DECAP_OTHER_FAMILY = 512,
	/* The host takes packets for its NICs' public sides from the wire. See `direct.h`. */
	TAKES_DIRECT = 1024
};

/* The values of the `nodes` map. */
enum node_kind { HOST_NODE = 1, MUX_NODE, HOST_AND_MUX_NODE };

/*
 * The IPsec mark. A packet's mark is IPSEC_MARK plus an IPsec ID, the number of an encrypted subnet's credential. The
 * fields named `seal` hold such an ID. IPSEC_NO_CREDENTIAL is the ID of a subnet whose credential is missing.
 */
#define IPSEC_MARK 0xd7000000
#define IPSEC_MARK_MASK 0xff000000
#define IPSEC_NO_CREDENTIAL 1
/*
 * The overhead of ESP in tunnel mode with AES-GCM: an IPv6 header, 8 bytes of ESP header, 8 of IV, up to 5 of trailer
 * and 16 of ICV.
 */
#define IPSEC_OVERHEAD 80

/*
 * The marks of NVGRE packets that are looped through the tunnel device's ingress, so that the kernel parses their
 * Ethernet header again. An outgoing one has just been encapsulated. An incoming one has been decapsulated, and has its
 * sender, its VNI and the outer header's ECN field in `cb`.
 */
#define MARK_NVGRE_OUT 0xd6000002
#define MARK_NVGRE_IN 0xd6000003
/* The mark of a packet that has come back from the shaper. */
#define MARK_SHAPED 0xd6000001

/* The switch's settings. */
struct config {
	__u32 tunnel_ifindex;
	/* The device that carries the provider network. */
	__u32 uplink_ifindex;
	/* The devices of untagged and of tagged logical networks, and of the default routes. 0 stands for the uplink. */
	__u32 untagged_ifindex;
	__u32 trunk_ifindex;
	__u32 default4_ifindex;
	__u32 default6_ifindex;
	__u32 service_ifindex;
	__u32 shaper_ifindex;
	__u32 uplink_mtu;
	/* The MTU of tenants' packets. */
	__u32 mtu;
	/* The same for those that come through a MUX, whose tunnel may be in another family than those between hosts. */
	__u32 public_mtu;
	__u32 max_flows;
	/* This host's tunnel addresses. */
	struct ip source4;
	struct ip source6;
	/* The MAC of the distributed router. */
	struct mac router;
	struct mac uplink;
	/* The source MAC of mirrored frames. */
	struct mac mirror;
	/* The source MAC of the frames from a MUX that shares its address with a host. */
	struct mac hosted_mux;
	/* The MAC of every virtual gateway's port. */
	struct mac gateway;
	__u16 flags;
};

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
	HAS_MAXIMUM = 64
};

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
	MAY_BE_ENCRYPTED = 8
};

/* One IP address of a local NIC, with its policy. */
struct address {
	__u64 nic;
	__u64 network;
	/* For each direction, the subnet's and the IP configuration's ACL in the order of evaluation. 0 is none. */
	__u64 acl[DIRECTIONS][2];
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
	REQUIRES_IPSEC = 8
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

enum role { GUEST, ROUTER, VIP };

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

/* The fields that ACL rules match on. */
enum dimension { SOURCE4, SOURCE6, DESTINATION4, DESTINATION6, SOURCE_PORT, DESTINATION_PORT, PROTOCOL };

/* A page of an ACL has up to 64 * PAGE_WORDS rules. */
#define PAGE_WORDS 16
#define MAX_PAGES 16

/* The key of the classifier's trie: a prefix in one dimension of one page of an ACL. */
struct class_key {
	/* The prefix length in bits, counted from the start of `acl`. */
	__u32 length;
	__u32 acl[2];
	__u16 page;
	__u16 dimension;
	/* An address, a protocol, or for a port a byte that is 1 if the packet has ports and then the port. */
	__u32 value[4];
};

/* A bit set of the rules in a page that match a prefix. */
struct rule_set {
	__u64 word[PAGE_WORDS];
};

struct rule_key {
	__u64 acl;
	__u64 index;
};

/* The action of an ACL rule. */
struct rule {
	/* The key of its hit counter in `hits`. */
	__u64 counter;
	__u32 denies;
	__u32 logs;
};

/* What ACL rules are matched against: the 5-tuple and the direction of a connection's first packet. */
struct acl_query {
	__u64 nic;
	struct ip source;
	struct ip destination;
	__be16 source_port;
	__be16 destination_port;
	__u8 protocol;
	__u8 has_ports;
	__u16 direction;
};

/* One flow log record. */
struct flow_log_record {
	/* When the rule matched, in nanoseconds since boot. */
	__u64 time;
	struct acl_query question;
	struct rule rule;
};

/*
 * An ACL's default action and size. The agent writes it after the ACL's classes and rules, and deletes it before them.
 */
struct acl {
	struct rule otherwise;
	__u64 pages;
};

/* A connection's 5-tuple, as a local NIC sees it. Both directions have the same key. */
struct flow_key {
	__u64 nic;
	struct ip local;
	struct ip remote;
	__u16 local_port;
	__u16 remote_port;
	__u32 protocol;
};

/* The steps of an action, as bits. `execute` takes them in this order. */
enum step {
	/* Queue the packet at the shaper, unless it comes from there. */
	STEP_SHAPE = 0x1,
	/* Update the flow's state and its expiry time. */
	STEP_TRACK = 0x2,
	/* Change the destination to the flow's private side. */
	STEP_DNAT = 0x4,
	/* Refuse a packet that is larger than the tenants' MTU, that less IPsec's overhead, or the uplink's MTU. */
	STEP_TENANT_MTU = 0x8,
	STEP_IPSEC_MTU = 0x10,
	STEP_UPLINK_MTU = 0x20,
	/* Copy the packet to the first or the second mirror of the NIC's address. */
	STEP_MIRROR_0 = 0x40,
	STEP_MIRROR_1 = 0x80,
	/* Refuse a packet whose TTL has run out. */
	STEP_CHECK_TTL = 0x100,
	/* Change the source to the flow's public side. */
	STEP_SNAT = 0x200,
	/* Rewrite both MACs and decrement the TTL, as a router does. */
	STEP_ROUTE = 0x400,
	/* Charge the packet to its port's storm limit. */
	STEP_STORM_LIMIT = 0x800,
	/* Add the packet's bytes to its subnet's meter. */
	STEP_BILLED = 0x1000,
	STEP_UNBILLED = 0x2000
};

/* Where an action sends a packet. */
enum output {
	/* To the ingress policy of a local NIC. For an inbound packet, to that NIC's port. */
	OUTPUT_NIC,
	OUTPUT_TUNNEL,
	/* To the underlay without encapsulation, after NAT. */
	OUTPUT_UPLINK,
	/* To the VLAN: a local NIC that has the destination MAC, or else the uplink. */
	OUTPUT_VLAN,
	/* To every NIC of the subnet. */
	OUTPUT_FLOOD,
	/* To the service namespace. */
	OUTPUT_SERVICE,
	/* To the router, which answers it. */
	OUTPUT_ROUTER
};

/* What a cached action depends on besides the tables and the flow, as bits. */
enum condition {
	/* The packet comes from a MUX. */
	IF_FROM_MUX = 1,
	/* It is still `action.second`, and the packet neither opens nor closes its connection. */
	IF_SAME_SECOND = 2
};

/* What the stages have decided for one direction of a flow. */
struct action {
	/* In a flow, the epoch in which it is valid. See `action_cache.h`. */
	__u64 epoch;
	__u16 steps;
	/* An `enum output`. */
	__u8 output;
	/* PASS, or why the packet is dropped. */
	__u8 verdict;
	__u16 conditions;
	__u16 second;
};

/* Where an outbound action sends a packet. */
struct forwarding {
	/* The key of the sender's meter. */
	__u64 meter;
	/* The VTEP, for OUTPUT_TUNNEL. */
	struct ip host;
	/* The receiver's segment and MAC. */
	__u32 vni;
	struct mac mac;
	/* The destination MAC that the guest gave. A cached action holds only for frames with the same. */
	struct mac addressed_to;
	/* The IPsec ID for OUTPUT_TUNNEL, or 0. */
	__u32 ipsec_id;
	/* The sender's alias, for OUTPUT_SERVICE. */
	__u32 alias;
};

/* The bits of `flow.tracking`, which are about one direction of a TCP connection. */
enum tracking {
	/* `next_sequence` is known. */
	HAS_SEQUENCE = 1,
	/* It has sent a SYN although the connection is established, and `syn_sequence` is that SYN's. */
	SYN_PENDING = 2,
	/* That SYN had another public side than the flow has. */
	SYN_CLASHES = 4
};

/*
 * One connection of a local NIC: its conntrack state, its ACL verdict, its NAT session and its cached actions.
 *
 * Release 0.1.0 has flows and NAT sessions in two maps. This struct has every field of both under the same name, so
 * that a rollback to that release can read it as either.
 */
struct flow {
	/* The `address.epoch` for which `verdict` holds. */
	__u64 epoch;
	/* When it expires, in seconds since boot. */
	__u32 expires;
	/* The direction of its first packet. */
	__u8 opened;
	__u8 verdict;
	/* The TCP_ and SEEN_ flags of each direction. Only a direction's own packets write its byte. */
	__u8 seen[DIRECTIONS];
	/* Counts the changes to the flow that make its cached actions stale. */
	__u32 version;

	/* The NAT session, if `flags` has HAS_SESSION: the public address and port, and the rule's settings. */
	struct ip public;
	__be16 port;
	__u16 idle_seconds;
	__u16 flags;

	__u8 tracking[DIRECTIONS];
	/* When the session becomes idle. Its SNAT port may then go to another connection. */
	__u32 idle_at;
	/* For each direction of TCP, its last acknowledgement number, and the sequence number after all it has sent. */
	__be32 acknowledged[DIRECTIONS];
	__u32 next_sequence[DIRECTIONS];
	__u32 syn_sequence;
	/* The remote port on the wire, if `flags` has MAPS_CLIENT_PORT. */
	__be16 client_port;
	/* Whether it is kept after it has closed, to show since when its SNAT port has been free. */
	__u16 remembers_port;

	struct action action[DIRECTIONS];
	struct forwarding forwarding;
};

/* The number of a NIC's entries in `flows`. */
struct usage {
	__s64 entries;
};

/* The most keys that one run of the `expire` program takes. */
#define EXPIRE_BATCH 64

struct fragment_key {
	__u64 nic;
	struct ip source;
	struct ip destination;
	__u32 id;
	__u16 protocol;
	__u16 direction;
};

/* What a datagram's later fragments need of its first: its verdict, and the transport header that they lack. */
struct fragment {
	__u32 expires;
	__u32 verdict;
	__be16 source_port;
	__be16 destination_port;
	__u16 protocol;
	/* An `enum l4_kind`. */
	__u16 kind;
};

/*
 * The public side of a DNAT rule. A protocol or a port of 0 matches any. An entry with no NIC only keeps SNAT from
 * allocating that port.
 */
struct dnat_key {
	__u64 nic;
	struct ip public;
	__be16 port;
	__u16 protocol;
	__u32 unused;
};

/* The ports for SNAT from the host's own address, and how many of them each NIC gets. */
#define FIRST_HOST_SNAT_PORT 61056
#define HOST_SNAT_BLOCK 64

/* The private side of an SNAT rule. A protocol of 0 matches any. */
struct snat_key {
	__u64 nic;
	struct ip private;
	__u64 protocol;
};

/* The flags of a `translation` and of a `flow` follow. This one is for 1:1 NAT, which needs no state. */
#define ONE_TO_ONE 0x01
/* The public side is an internal VIP, so replies stay in the virtual network. */
#define INTERNAL 0x02
/* Both ends get a TCP reset at the idle timeout. */
#define RESETS 0x04
/* The public port is from an SNAT port block, and has an `snat_binding`. */
#define SNAT_PORT 0x08
/* The client is the back end itself. */
#define HAIRPIN 0x10
/* The flow has a public side. */
#define HAS_SESSION 0x20
/* The guest sees another client port than the real one, because another connection had the same private 5-tuple. */
#define MAPS_CLIENT_PORT 0x40

/* What a NAT rule translates to: the private side for DNAT, and the public side for SNAT. */
struct translation {
	struct ip address;
	/* The port, or 0 to leave it unchanged. For an SNAT port block, its first port. */
	__be16 port;
	/* The size of the SNAT port block. */
	__u16 ports;
	__u16 idle_seconds;
	__u16 flags;
};

/*
 * The way from a flow's public side to its key, for a flow whose ports no rule gives: one with an SNAT port, or with a
 * mapped client port. It is valid only while the flow has that public side.
 */
struct snat_binding {
	struct ip private;
	/* The local port of the flow's key in the low half, and its remote port in the high half. */
	__u32 ports;
};

/* The action record: all that `execute` needs to know of what the stages have decided for a packet. */
struct action_record {
	struct action action;
	struct forwarding forwarding;
	/* The flow's key, which has its private side. */
	struct flow_key key;
	/* Its public side, for STEP_SNAT and STEP_DNAT. */
	struct translation public;
	/* The remote port on the wire, if `public` has MAPS_CLIENT_PORT. */
	__be16 client_port;
	/* Whether the action was read from the flow, so that no stage has run. */
	__u8 is_cached;
	/* Whether the packet has got as far as `execute`. */
	__u8 is_executed;
	/* An `enum direction`. */
	__u32 direction;
};

/* What a trace reads of a packet's way through the switch. */
struct decisions {
	struct action_record current;
	/* The outbound record of a packet that has gone on to a local NIC. */
	struct action_record outbound;
	struct route_result route;
};

/* How the `import_flow` program treats a connection. One from another host has none of these flags. */
enum import_flag {
	/* It comes from the previous build's maps on this host. */
	FROM_UPGRADE = 1,
	/* It replaces an existing entry, even one that expires later. */
	OVERWRITES = 2,
	/* It is not checked against the shares. */
	ALREADY_ADMITTED = 4,
	/* It is only a NAT session, from release 0.1.0. */
	SESSION_ONLY = 8
};

/* A connection to import. In one from another host, `expires` and `idle_at` are the seconds that remain. */
struct connection_state {
	struct flow_key key;
	struct flow flow;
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

/* The service link, which leads to the service namespace, has the prefixes 10.0.0.0/16 and fd00::/112. */
#define SERVICE_PREFIX4 0x0a000000
#define SERVICE_PREFIX6 0xfd000000
#define SERVICE_HOST 1
#define MAX_ALIAS 0xffff

/* The guest address that an alias on the service link stands for. Its key is the alias's host number. */
struct alias {
	struct ip ip;
	struct ip router;
	__u32 vni;
	struct mac mac;
	__u16 unused;
};

#define MAX_REQUEST 1520
/* The length of a request that reports a migrated VM. No frame is so short. */
#define ARRIVAL 1

/* A DHCP request or a router solicitation for the agent to answer, as a whole frame. */
struct request {
	__u64 nic;
	__u64 length;
	__u8 frame[MAX_REQUEST];
};

enum rate_kind { RATE_BROADCAST, RATE_DHCP, RATE_DNS, RATE_FLOW_LOG, RATE_KINDS };

/* A fixed-window rate limiter: the events `used` in the current `period`. */
struct rate_window {
	__u32 period;
	__u32 used;
};

/* A NIC's dropped packets in one direction, by `enum drop`. */
struct drop_counts {
	__u64 drops[DROP_SLOTS];
};

/*
 * What all CPUs share of a NIC: its rate limiters, and its counts of lost flow log records, lost mirror copies and
 * dropped packets. A copy for each CPU would take too much memory on a large machine.
 */
struct budget {
	struct rate_window of[RATE_KINDS];
	__u64 lost_records;
	__u64 lost_copies;
	struct drop_counts way[DIRECTIONS];
};

/* A subnet's billed and unbilled egress bytes. */
struct meter {
	/* A random number for each new entry, so that its counts are never mistaken for those of an earlier one. */
	__u64 serial;
	__u64 billed;
	__u64 unbilled;
};

/* A NIC's counters for one direction. Each CPU has its own. */
struct traffic {
	__u64 packets;
	__u64 bytes;
	__u64 syn;
	__u64 fin;
	__u64 reset;
};

struct counters {
	struct traffic way[DIRECTIONS];
};
