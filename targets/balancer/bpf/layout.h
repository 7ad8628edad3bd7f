/* SPDX-License-Identifier: MIT OR GPL-2.0-only */
/* The keys and values of the balancer's maps. The Rust types are generated from this file. */
#pragma once
#include "bpf/include/types.h"

/* What is hashed, besides the VIP. */
enum affinity { BY_CONNECTION, BY_SOURCE, BY_SOURCE_AND_PROTOCOL };

/* A protocol or a port of 0 stands for any. */
struct service_key {
	/* 0 outside every virtual network. */
	__u64 network;
	struct ip vip;
	__be16 port;
	__u16 protocol;
	__u32 unused;
};

struct service {
	/* 0 if there is no choice to make, and nothing to remember. */
	__u64 pool;
	/*
	 * With no pool, the one back end or 0. With one, a hash of those in rotation, which names their Maglev
	 * table. So a new table is written beside the old one, and then takes its place at once.
	 */
	__u64 backend_or_table;
	/* The network whose share its connections and fragments take, or 0. */
	__u64 tenant;
	/* The bits of each slot. */
	__u32 width;
	__u16 idle_seconds;
	__u16 affinity;
};

/* Of every Maglev table: a prime. */
#define SLOTS 32749
/* With the kernel's own part, an entry then fills 512 bytes. */
#define CHUNK_WORDS 55

/* A back end of a pool, or a chunk or a rank of a table. */
struct item_key {
	__u64 owner;
	__u64 item;
};

/* Slots, from the lowest bit up. Each holds the rank of a back end. */
struct chunk {
	__u64 word[CHUNK_WORDS];
};

struct backend {
	/* As a service's. */
	__u64 tenant;
	struct ip host;
	__u32 vni;
	struct mac mac;
	__u16 unused[3];
};

struct connection_key {
	__u64 network;
	struct ip vip;
	struct ip client;
	__be16 vip_port;
	__be16 client_port;
	__u32 protocol;
};

struct connection {
	__u64 backend;
	/* The last one that the back end was seen to be in. */
	__u64 table;
	__u32 expires;
	__u16 is_closing;
	__u16 was_refused;
};

struct lb_fragment_key {
	__u64 network;
	struct ip vip;
	struct ip client;
	__u32 id;
	__u32 protocol;
};

/* Where a datagram's first fragment went. */
struct lb_fragment {
	__u64 backend;
	__u64 expires;
};
