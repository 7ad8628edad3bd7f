/* SPDX-License-Identifier: MIT OR GPL-2.0-only */
/* The types of the drop monitor's maps. The Rust types are generated from this file. */
#pragma once
#include "bpf/include/types.h"

/* The state of the drop monitor. */
struct watch {
	/* Drops are reported until this time, in seconds since boot. */
	__u64 until;
	/* The drops that were not reported, because of the rate limit or a full ring buffer. */
	__u64 skipped;
};

/* A rate limiter: the reports `used` in the current `tenth` of a second. */
struct report_rate {
	__u32 tenth;
	__u32 used;
};

/* The report of one dropped packet. */
struct dropped {
	/* When it was dropped, in nanoseconds since boot. */
	__u64 time;
	/* The NIC that counted the drop, or 0. */
	__u64 owner;
	/* Both addresses are zero for a frame that is not IP. */
	struct ip source;
	struct ip destination;
	__be16 source_port;
	__be16 destination_port;
	__u8 protocol;
	__u8 has_ports;
	__u8 reason;
	__u8 is_inbound;
};
