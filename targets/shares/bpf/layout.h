/* SPDX-License-Identifier: MIT OR GPL-2.0-only */
/* What each network uses of the tables and queues that packets fill. The Rust types are generated from this file. */
#pragma once
#include "bpf/include/types.h"

enum shared {
	/* Tables whose entries are counted. */
	SHARED_FLOWS,
	SHARED_CONNECTIONS,
	/* LRU tables. What is counted is each period's insertions into their reserved halves. */
	SHARED_OPENINGS,
	SHARED_FRAGMENTS,
	SHARED_SIGHTINGS,
	SHARED_PROBED,
	/* Queues to the agent. What is counted is each period's items. */
	SHARED_REQUESTS,
	SHARED_QUERIES,
	SHARED_RECORDS,
	SHARED_TABLES
};

struct share {
	__s64 used;
	__u64 refused;
	/* The period that `used` is of, where it is a rate. */
	__u32 period;
	/* A network may always use so much. In the node's own entry, it is the total up to which the rest is open to all. */
	__u32 guaranteed;
	__u32 quota;
	__u32 unused;
};

struct shares {
	struct share of[SHARED_TABLES];
};
