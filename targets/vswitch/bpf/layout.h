/* SPDX-License-Identifier: MIT OR GPL-2.0-only */
/*
 * The keys and values of the switch's maps. The Rust types are generated from this file.
 * A struct has no implicit padding. An upgrade carries fields over by name, so a new one must make sense as zero,
 * and one whose meaning changes must be renamed.
 */
#pragma once
#include "bpf/include/types.h"

/* As the NIC sees it. */
enum direction { OUT, IN, DIRECTIONS };

/* Counters are pinned, so a new reason goes at the end. */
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
	DROP_REASONS
};

#define DROP_SLOTS 32

enum config_flag { FRAGMENTS_TUNNELS = 1, USES_NVGRE = 2, ROUTER_IS_OFF = 4, FLOW_LOGS_ON = 8, CAN_ENCRYPT = 16, HAS_PUBLIC_ADDRESSES = 32 };

enum node_kind { HOST_NODE = 1, MUX_NODE };

/* A seal is the low bits of a mark that begins like this. The broken one stands for a missing credential. */
#define IPSEC_MARK 0xd7000000
#define IPSEC_MARK_MASK 0xff000000
#define IPSEC_NO_CREDENTIAL 1
/* ESP in tunnel mode with AES-GCM: an IPv6 header, 8 bytes of header, 8 of IV, up to 5 of trailer and 16 of ICV. */
#define IPSEC_OVERHEAD 80

/*
 * The marks of NVGRE packets that pass the tunnel's ingress, where the kernel reads their Ethernet header afresh.
 * One that has lost its outer headers has its sender and its VNI in `cb`.
 */
#define MARK_NVGRE_OUT 0xd6000002
#define MARK_NVGRE_IN 0xd6000003
/* The mark of a packet that has come back from the shaper. */
#define MARK_SHAPED 0xd6000001

struct config {
	__u32 tunnel_ifindex;
	__u32 uplink_ifindex;
	__u32 service_ifindex;
	__u32 shaper_ifindex;
	__u32 uplink_mtu;
	/* The tenants'. */
	__u32 mtu;
	__u32 max_flows;
	struct ip source4;
	struct ip source6;
	struct mac router;
	struct mac uplink;
	/* The source of mirrored frames. */
	struct mac mirror;
	__u16 flags;
};

/* Added to a VLAN, it makes a number that stands in a VNI's place. */
#define ON_VLAN 0x01000000
/* The tunnel's VNI 0: whichever VLAN has the MAC. */
#define ANY_VLAN 0x01001000

enum port_flag {
	BLOCKED = 1,
	ANY_MAC = 2,
	ANY_ARP = 4,
	SERVES_DHCP = 8,
	/* On a VLAN: the agent answers its DHCP. */
	MANAGED_DHCP4 = 16,
	MANAGED_DHCP6 = 32,
	/* Even what stays on this host is shaped. */
	HAS_MAXIMUM = 64
};

struct port {
	__u64 nic;
	__u64 network;
	struct mac mac;
	__u16 flags;
	/* Each is 0 for none: its VLAN with ON_VLAN, its broadcasts per second, and its class at the shaper. */
	__u32 segment;
	__u32 storm_limit;
	__u64 class;
};

struct address_key {
	__u64 nic;
	struct ip ip;
};

/* An address's part in NAT. A floating one is a VIP that the guest holds, and uses only for replies. */
enum nat { NO_NAT, TRANSLATED, FLOATING };

enum address_flag {
	/* It is the entry under the unspecified address, for all of that family that are not the NIC's own. */
	WILDCARD = 1,
	UNMANAGED = 2,
	HAS_DNS = 4,
	/* Its packets leave room for IPsec. */
	MAY_BE_ENCRYPTED = 8
};

/* One address of a local NIC. */
struct address {
	__u64 nic;
	__u64 network;
	/* Per direction, the subnet's and the IP configuration's ACL in the order they apply; 0 for none. */
	__u64 acl[DIRECTIONS][2];
	/* Changes with `acl`. A flow that was judged under another epoch is judged again. */
	__u64 epoch;
	/* Keys in `routes`, `meters`, `prefixes` and `mirrors`; 0 for none. */
	__u64 routes;
	__u64 meter;
	__u64 unbilled;
	__u64 mirror[2];
	struct ip router;
	struct ip broadcast;
	__u32 flow_limit;
	__u16 flags;
	/* Its subnet's, or 0. */
	__u16 seal;
	__u32 vni;
	__u16 nat;
	/* Its host number on the service link, or 0. */
	__u16 alias;
};

struct fdb_key {
	__u32 vni;
	struct mac mac;
	__u16 unused;
};

enum fdb_flag {
	/* Packets can be put straight into the other end of its veth. */
	HAS_PEER = 1,
	IS_COLLECTOR = 2,
	BRIDGED = 4,
	/* A local NIC with an address in an encrypted subnet. */
	REQUIRES_IPSEC = 8
};

/* Where a MAC of a subnet is. */
struct fdb_entry {
	/* Not 0 for a local NIC. */
	__u64 nic;
	/* A remote NIC's host, or the address of a local one whose ACLs judge its multicast. */
	struct ip ip;
	/* 0 while the port is absent or blocked. */
	__u32 ifindex;
	__u16 flags;
	/* Its subnet's, or 0. */
	__u16 seal;
};

/* The port that last sent from a MAC that is not its own. */
struct learned_mac {
	__u32 ifindex;
	__u32 expires;
};

struct endpoint_key {
	__u64 network;
	struct ip ip;
};

enum role { GUEST, ROUTER, VIP };

/* Who has an address of a network. */
struct endpoint {
	/* For a link-local address, the one that ACLs see in its place. */
	struct ip judged_as;
	/* 0 for the router's link-local address, which is on every subnet. */
	__u32 vni;
	struct mac mac;
	__u16 role;
};

enum route_action { AS_ADDRESSED, VNET_LOCAL, TO_APPLIANCE, TO_PEER, TO_INTERNET, UNREACHABLE, BLACKHOLE, MISSING };

/* The rank of a MISSING route. No user's route may take its packets, as the route that it stands for might have. */
#define HIGHEST_RANK 255

struct route {
	/* That of the next hop. */
	__u64 network;
	struct ip hop;
	__u32 way;
	__u16 refuses_forwarded;
	/* Its prefix length plus 1. It is 0 for the entries that make a table answer for every address. */
	__u16 rank;
};

/* Where the router sends a packet. */
struct route_result {
	struct endpoint_key hop;
	struct fdb_key station;
	__u32 way;
};

struct mirror {
	/* What it allows is copied. With 0, everything is. */
	__u64 filter;
	/* A local collector, and its port. */
	__u64 nic;
	__u32 ifindex;
	/* A remote one's. */
	__u32 vni;
	struct ip host;
	struct mac collector;
	__u16 unused;
};

struct flood_key {
	__u32 vni;
	__u32 index;
};

/* One receiver of a subnet's broadcasts. Local ports come before hosts. */
struct flood {
	struct ip host;
	__u32 ifindex;
	__u32 seal;
};

enum dimension { SOURCE4, SOURCE6, DESTINATION4, DESTINATION6, SOURCE_PORT, DESTINATION_PORT, PROTOCOL };

#define PAGE_WORDS 16
#define MAX_PAGES 16

/* A prefix in one dimension of one page of an ACL. */
struct class_key {
	/* In bits, counted from `acl`. */
	__u32 length;
	__u32 acl[2];
	__u16 page;
	__u16 dimension;
	/* An address, a protocol, or a byte that is 1 if there are ports and then the port. */
	__u32 value[4];
};

/* A bit for each rule of the page that matches the prefix. */
struct rule_set {
	__u64 word[PAGE_WORDS];
};

struct rule_key {
	__u64 acl;
	__u64 index;
};

struct rule {
	/* Its key in `hits`. */
	__u64 counter;
	__u32 denies;
	__u32 logs;
};

/* A connection's first packet, as rules see it. */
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

struct flow_log_record {
	/* Nanoseconds since boot. */
	__u64 time;
	struct acl_query question;
	struct rule rule;
};

/* Written after the ACL's classes and rules, and deleted before them. */
struct acl {
	struct rule otherwise;
	__u64 pages;
};

struct flow_key {
	__u64 nic;
	struct ip local;
	struct ip remote;
	__u16 local_port;
	__u16 remote_port;
	__u32 protocol;
};

struct flow {
	__u64 epoch;
	/* In seconds since boot. */
	__u32 expires;
	/* The direction of its first packet. */
	__u8 opened;
	__u8 verdict;
	/* What each direction has shown. Only that direction writes its byte. */
	__u8 seen[DIRECTIONS];
};

/* A NIC's entries in `flows` and `sessions`, and how many of those are sessions. */
struct usage {
	__s64 entries;
	__s64 sessions;
};

/* The most keys in one run of the `expire` program. */
#define EXPIRE_BATCH 64

struct fragment_key {
	__u64 nic;
	struct ip source;
	struct ip destination;
	__u32 id;
	__u16 protocol;
	__u16 direction;
};

struct fragment {
	__u32 expires;
	__u32 verdict;
};

/* An inbound rule's public side. A protocol or a port of 0 is any. With no NIC, it keeps a port from outbound NAT. */
struct dnat_key {
	__u64 nic;
	struct ip public;
	__be16 port;
	__u16 protocol;
	__u32 unused;
};

/* With protocol 0, it is for all. */
struct snat_key {
	__u64 nic;
	struct ip private;
	__u64 protocol;
};

/* It needs no session. */
#define ONE_TO_ONE 0x01
/* Its public side is an internal VIP, so replies stay in the network. */
#define INTERNAL 0x02
/* Both ends get a reset when it falls idle. */
#define RESETS 0x04
/* Its port is one of a block, and has a lease. */
#define SNAT_PORT 0x08
/* The back end is its own client. */
#define HAIRPIN 0x10

/* Seconds that a session outlives its idle time, for the agent to send its resets. */
#define RESET_GRACE 30

/* The other side of a rule: private for an inbound one, and public for an outbound one. */
struct translation {
	struct ip address;
	/* 0 if it stays as it is. For a block, its first. */
	__be16 port;
	__u16 ports;
	__u16 idle_seconds;
	__u16 flags;
};

struct session {
	struct ip public;
	__u32 expires;
	/* With RESETS, the last acknowledgement number that went each way. */
	__be32 acknowledged[DIRECTIONS];
	__be16 port;
	__u16 idle_seconds;
	__u16 flags;
	__u8 seen[DIRECTIONS];
};

/* The private side of an outbound session, under the key of its public one. It counts while that session does. */
struct snat_binding {
	struct ip private;
	__u32 port;
};

/* Of a connection that is adopted. With none of these, it is from another host. */
enum import_flag {
	/* It is from another build's maps. */
	FROM_UPGRADE = 1,
	/* It replaces what is here, even if that expires later. */
	OVERWRITES = 2,
	ALREADY_ADMITTED = 4
};

/* A part that is absent has 0 in `expires`. From another host, the others have their remaining seconds there. */
struct connection_state {
	struct flow_key key;
	struct flow flow;
	struct session session;
	__u32 unused;
};

/*
 * A prefix of a route table or of a set. The set with a network's number has what NAT does not lead to,
 * and set 0 what outbound rules leave alone.
 */
struct prefix_key {
	__u32 length;
	__u32 set[2];
	struct ip ip;
};

struct translated_fragment {
	struct ip source;
	struct ip destination;
	__u32 expires;
	__u32 outcome;
};

/* The service link is 10.0.0.0/16 and fd00::/112. */
#define SERVICE_PREFIX4 0x0a000000
#define SERVICE_PREFIX6 0xfd000000
#define SERVICE_HOST 1
#define MAX_ALIAS 0xffff

/* The guest's address that a host number of the service link stands for. */
struct alias {
	struct ip ip;
	struct ip router;
	__u32 vni;
	struct mac mac;
	__u16 unused;
};

#define MAX_REQUEST 1520

/* A frame for the agent to answer. */
struct request {
	__u64 nic;
	__u64 length;
	__u8 frame[MAX_REQUEST];
};

enum rate_kind { RATE_BROADCAST, RATE_DHCP, RATE_DNS, RATE_FLOW_LOG, RATE_KINDS };

struct rate_window {
	__u32 period;
	__u32 used;
};

struct budget {
	struct rate_window of[RATE_KINDS];
	__u64 lost_records;
	__u64 lost_copies;
};

struct meter {
	/* Chosen at random with the entry, so that its counts are never taken for an earlier one's. */
	__u64 serial;
	__u64 billed;
	__u64 unbilled;
};

struct traffic {
	__u64 packets;
	__u64 bytes;
	__u64 syn;
	__u64 fin;
	__u64 reset;
	__u64 drops[DROP_SLOTS];
};

struct counters {
	struct traffic way[DIRECTIONS];
};
