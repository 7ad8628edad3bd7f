/* SPDX-License-Identifier: MIT OR GPL-2.0-only */
/* The keys and values of the MUX's own maps. The Rust types are generated from this file. */
#pragma once
#include "bpf/include/types.h"

/* Counters are pinned, so a new reason goes at the end. */
enum drop {
	PASS,
	DROP_MALFORMED,
	DROP_NO_SERVICE,
	DROP_NO_BACKEND,
	DROP_LONE_FRAGMENT,
	DROP_TOO_BIG,
	DROP_KERNEL_ERROR,
	DROP_REASONS
};

#define DROP_SLOTS 8

struct config {
	__u32 tunnel_ifindex;
	__u32 uplink_ifindex;
	__u32 uses_nvgre;
	/* The uplink's. */
	__u32 mtu;
	__u32 is_native;
	struct ip source4;
	struct ip source6;
	struct mac mac;
	struct mac router;
};

struct traffic {
	__u64 packets;
	__u64 bytes;
	__u64 syn;
	__u64 opened;
	__u64 held;
	__u64 not_held;
	__u64 by_kernel;
	__u64 drops[DROP_SLOTS];
};

#define FIRST_OUTBOUND_PORT 1024

struct block_key {
	struct ip vip;
	__u16 first_port;
	/* An echo's is that of ICMP for IPv4, in either family. */
	__u16 protocol;
};

/* How the kernel last sent to a host. Times are in ticks. */
struct next_hop {
	struct mac destination;
	struct mac source;
	__u32 unused;
	__u64 ask_at;
	__u64 expires;
};
