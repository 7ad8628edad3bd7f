/* SPDX-License-Identifier: MIT OR GPL-2.0-only */
/*
 * The types for each network's use of the tables and queues that packets fill. The Rust types are generated from this
 * file.
 */
#pragma once
#include "bpf/include/types.h"

/* The tables and queues that networks share. Their names are public, in quotas and metrics. */
enum shared {
	/* Conntrack tables, whose entries are counted: the switch's, and the load balancer's. */
	SHARED_FLOWS,
	SHARED_CONNECTIONS,
	/*
	 * LRU maps, for which each period's insertions into the `reserved_` map are counted. They hold unconfirmed
	 * connections, fragments, learned MACs and health checks' connections.
	 */
	SHARED_OPENINGS,
	SHARED_FRAGMENTS,
	SHARED_SIGHTINGS,
	SHARED_PROBED,
	/* Queues to the agent, whose items are counted in each period: DHCP requests, DNS queries and flow logs. */
	SHARED_REQUESTS,
	SHARED_QUERIES,
	SHARED_RECORDS,
	/* The load balancer's queries for the back ends of unknown connections, which are counted in each period. */
	SHARED_SEARCHES,
	SHARED_TABLES
};

/* One network's use of one table, and its limits. */
struct share {
	__s64 used;
	__u64 refused;
	/* For a rate, the period that `used` counts. */
	__u32 period;
	/*
	 * How much the network may always use. In the node's entry it has another meaning: while all networks together
	 * use less than this, any of them may exceed its guarantee.
	 */
	__u32 guaranteed;
	/* The most that the network may use. */
	__u32 quota;
	__u32 unused;
};

struct shares {
	struct share of[SHARED_TABLES];
};
