/* SPDX-License-Identifier: MIT OR GPL-2.0-only */
/* Counters, meters and rate limiters. */
#pragma once
#include "config_layout.h"

enum rate_kind { RATE_BROADCAST, RATE_DHCP, RATE_DNS, RATE_FLOW_LOG, RATE_CLAIM, RATE_KINDS };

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
	/* The packets that have found no free SNAT port, in IPv4 and in IPv6. */
	__u64 exhaustions[2];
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
