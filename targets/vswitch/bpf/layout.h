/* SPDX-License-Identifier: MIT OR GPL-2.0-only */
/*
 * The keys and values of the switch's maps. The Rust types are generated from this file.
 * A struct has no implicit padding. When a field's meaning changes, rename it: that changes the
 * pin's name, so a new build does not misread what an old one wrote.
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
	DROP_REASONS
};

#define DROP_SLOTS 32

struct config {
	__u32 tunnel_ifindex;
	__u32 uplink_ifindex;
	__u32 service_ifindex;
	__u32 uplink_mtu;
	/* The tenants'. */
	__u32 mtu;
	__u32 max_flows;
	struct ip source4;
	struct ip source6;
	struct mac router;
	struct mac uplink;
	__u32 tunnels_in_ipv6;
};

struct port {
	__u64 nic;
	__u64 network;
	struct mac mac;
	__u16 blocked;
};

struct address_key {
	__u64 nic;
	struct ip ip;
};

/* An address's part in NAT. A floating one is a VIP that the guest holds, and uses only for replies. */
enum nat { NO_NAT, TRANSLATED, FLOATING };

/* One address of a local NIC. */
struct address {
	__u64 nic;
	__u64 network;
	/* Per direction, the subnet's and the IP configuration's ACL in the order they apply; 0 for none. */
	__u64 acl[DIRECTIONS][2];
	/* Changes with `acl`. A flow that was judged under another epoch is judged again. */
	__u64 epoch;
	struct ip router;
	struct ip broadcast;
	__u32 vni;
	__u16 nat;
	/* Its host number on the service link, or 0. */
	__u16 alias;
};

struct station_key {
	__u32 vni;
	struct mac mac;
	__u16 unused;
};

/* Where a MAC of a subnet is. */
struct station {
	/* Not 0 for a local NIC. */
	__u64 nic;
	/* A remote NIC's host, or the address of a local one whose ACLs judge its multicast. */
	struct ip ip;
	/* 0 while the port is absent or blocked. */
	__u32 ifindex;
	/* A veth whose other end is in another namespace. */
	__u32 has_peer;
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

struct flood_key {
	__u32 vni;
	__u32 index;
};

/* One receiver of a subnet's broadcasts. Local ports come before hosts. */
struct flood {
	struct ip host;
	__u32 ifindex;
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
	__u64 denies;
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
struct rule_at {
	__u64 nic;
	struct ip public;
	__be16 port;
	__u16 protocol;
	__u32 unused;
};

/* With protocol 0, it is for all. */
struct outlet_key {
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
#define LEASED 0x08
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
struct lease {
	struct ip private;
	__u32 port;
};

/* A network's address space. With network 0, a prefix that outbound rules leave alone. */
struct prefix_key {
	__u32 length;
	__u32 network[2];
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
