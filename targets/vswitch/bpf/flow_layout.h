/* SPDX-License-Identifier: MIT OR GPL-2.0-only */
/* Flows with their cached actions, fragments, and NAT rules. */
#pragma once
#include "network_layout.h"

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
	STEP_UNBILLED = 0x2000,
	/* Give the packet its port's DSCP, and its outer header too. */
	STEP_SET_DSCP = 0x4000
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
	/*
	 * It is still `action.second`, and the packet neither opens nor closes its connection. The actions of the internal load
	 * balancer have this, and no others.
	 */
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

/* The most SNAT port blocks of one address. */
#define MAX_SNAT_BLOCKS 8
/* Where `snat_key.protocol` has the index of a block, and where the `flags` of the first block have the number of further ones. */
#define BLOCK_SHIFT 8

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
