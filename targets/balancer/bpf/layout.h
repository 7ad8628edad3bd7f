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

/* A load-balancing or NAT rule: where a front end's connections go. */
struct service {
	/* The back-end pool. It is 0 for a rule with a single back end, which needs no connection tracking. */
	__u64 pool;
	/*
	 * With no pool, the single back end or 0. With a pool, the identifier of its Maglev table, which is a hash of
	 * the back ends in rotation. So a new table is written beside the old one, and replaces it atomically.
	 */
	__u64 backend_or_table;
	/* The network that its connections and fragments are charged to, or 0. */
	__u64 tenant;
	/* The size of a slot of the Maglev table, in bits. */
	__u32 width;
	__u16 idle_seconds;
	__u16 affinity;
};

/* The number of slots in every Maglev table. It is a prime. */
#define SLOTS 32749
/* The size of a chunk. With the kernel's overhead, one map entry then fills 512 bytes. */
#define CHUNK_WORDS 55

/* A two-part key: a pool and a back end in `members`, or a Maglev table and an index in `chunks` and `ranks`. */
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

/* A tracked connection. */
struct connection {
	__u64 backend;
	/* The last Maglev table that was seen to have the back end. While it is current, `members` need not be read. */
	__u64 table;
	__u32 expires;
	__u16 is_closing;
	/* Set when it first found no room in `connections`, so that the refusal is counted once. */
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
