/* SPDX-License-Identifier: MIT OR GPL-2.0-only */
/*
 * The keys and values of the load balancer's maps. The Rust types are generated from this file. The fields of pinned
 * maps must keep their names, because an upgrade carries them over by name.
 */
#pragma once
#include "bpf/include/types.h"

/* Session affinity: the fields that are hashed besides the VIP. */
enum affinity { BY_CONNECTION, BY_SOURCE, BY_SOURCE_AND_PROTOCOL };

/* The front end of a service. A protocol or a port of 0 matches any. */
struct service_key {
	/* The virtual network of an internal VIP, or 0 for a VIP on a MUX. */
	__u64 network;
	struct ip vip;
	__be16 port;
	__u16 protocol;
	__u32 unused;
};

/*
 * A protocol number for `service_key` that no packet has. Such a key has a VNI in place of the network, and its entry's
 * `pool` is the network of that VNI.
 */
#define NETWORK_OF_VNI 0x100

enum service_flag {
	/* Some member of the pool takes new connections. */
	HAS_ROTATION = 1,
	/* QUIC packets go to the back end whose server ID is in their connection ID. */
	ROUTES_QUIC = 2
};

/* The values of `members`. A back end that is draining keeps its open flows of every protocol. */
enum member_state { OUT_OF_ROTATION, IN_ROTATION, DRAINING };

/* A load-balancing or NAT rule: where a front end's connections go. */
struct service {
	/* The back-end pool. It is 0 for a rule with a single back end, which needs no connection tracking. */
	__u64 pool;
	/*
	 * With no pool, the single back end or 0. With a pool, the identifier of its Maglev table, which is a hash of
	 * the members and their weights. So a new table is written beside the old one, and replaces it atomically.
	 */
	__u64 backend_or_table;
	/* The network that its connections and fragments are charged to, or 0. */
	__u64 tenant;
	/* The size of a slot of the Maglev table, in bits. */
	__u32 width;
	__u16 idle_seconds;
	__u16 affinity;
	/* The number of the pool's members, in rotation or not. */
	__u32 members;
	__u32 flags;
};

/* The number of slots in every Maglev table. It is a prime. */
#define SLOTS 32749
/* The size of a chunk. With the kernel's overhead, one map entry then fills 512 bytes. */
#define CHUNK_WORDS 55

/*
 * A pool with more members than this has a list of candidates for searches, in the chunks from FIRST_CANDIDATES on. It has a
 * word for each rank: the first slot of that member's Maglev permutation, the inverse of its step, and whether its host
 * is lost, in 16 bits each.
 */
#define FEW_MEMBERS 8
#define FIRST_CANDIDATES 0x10000

/*
 * A two-part key. In `members` it is a pool and a back end. In `chunks` and `ranks` it is a Maglev table and an index,
 * and in `ranks` also a pool and a QUIC server ID.
 */
struct item_key {
	__u64 owner;
	__u64 item;
};

/* A part of a Maglev table. Slots are packed from the lowest bit up, and each holds an index into `ranks`. */
struct chunk {
	__u64 word[CHUNK_WORDS];
};

/* Where a back end is: its host's tunnel address, its VNI and its MAC. */
struct backend {
	/* The network that its fragments are charged to, or 0. */
	__u64 tenant;
	struct ip host;
	__u32 vni;
	struct mac mac;
	__u16 unused[3];
};

/* A connection's 5-tuple, and the `network` of its service. */
struct connection_key {
	__u64 network;
	struct ip vip;
	struct ip client;
	__be16 vip_port;
	__be16 client_port;
	__u32 protocol;
};

enum connection_note {
	/* It has found no room in `connections`, and that has been counted. */
	WAS_REFUSED = 1,
	/* It was first seen mid-stream, so its back end is only what the hash gave. */
	IS_GUESS = 2,
	/* Its SYN came here, and its later packets all in one second. So its back end is certain. */
	IS_YOUNG = 4
};

/* A tracked connection. */
struct connection {
	__u64 backend;
	/* The last Maglev table that was seen to have the back end. While it is current, `members` need not be read. */
	__u64 table;
	__u32 expires;
	__u16 is_closing;
	/* The bits of `enum connection_note`. An upgrade copies a field by its name, so this has that of the first. */
	__u16 was_refused;
};

/* An unconfirmed connection that is past its network's share. Its place is given by a hash of its key. */
struct spare_opening {
	/* That hash XOR the back end. An entry that two CPUs have written at once therefore matches no key. */
	__u64 check;
	struct connection connection;
};

/* The two places that a connection may have. */
struct spare_bucket {
	struct spare_opening way[2];
};

/* `spare_openings` has one more, whose first word is the seed of the hash. */
#define SPARE_BUCKETS 32768

/* Identifies the fragments of one datagram. */
struct lb_fragment_key {
	__u64 network;
	struct ip vip;
	struct ip client;
	__u32 id;
	__u32 protocol;
};

/* The back end that a datagram's first fragment went to. */
struct lb_fragment {
	__u64 backend;
	__u64 expires;
};
