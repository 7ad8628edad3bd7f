/* SPDX-License-Identifier: MIT OR GPL-2.0-only */
/* What is reported of dropped packets. The Rust types are generated from this file. */
#pragma once
#include "bpf/include/types.h"

struct watch {
	/* Drops are reported before this time. */
	__u64 until;
	__u64 skipped;
};

struct report_rate {
	__u32 tenth;
	__u32 used;
};

struct dropped {
	/* Nanoseconds since boot. */
	__u64 time;
	__u64 owner;
	/* Both are zero for what is not IP. */
	struct ip source;
	struct ip destination;
	__be16 source_port;
	__be16 destination_port;
	__u8 protocol;
	__u8 has_ports;
	__u8 reason;
	__u8 is_inbound;
};
