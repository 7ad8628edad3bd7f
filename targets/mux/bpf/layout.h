/* SPDX-License-Identifier: MIT OR GPL-2.0-only */
/*
 * The keys and values of the MUX's own maps. The Rust types are generated from this file. The fields of pinned maps
 * must keep their names, because an upgrade carries them over by name.
 */
#pragma once
#include "bpf/include/types.h"

/* Why a packet was dropped. A reason is an index into pinned counters, so a new one goes at the end. */
enum drop {
	PASS,
	DROP_MALFORMED,
	DROP_NO_SERVICE,
	DROP_NO_BACKEND,
	DROP_LONE_FRAGMENT,
	DROP_TOO_BIG,
	DROP_KERNEL_ERROR,
	DROP_SEARCH_LIMIT,
	DROP_REASONS
};

#define DROP_SLOTS 8

#define MAX_UPLINKS 4

/* A NIC or a bond that has the XDP program. A packet's uplink is known by its MAC. */
struct uplink {
	/* It is 0 while the link is down. */
	__u32 ifindex;
	struct mac mac;
	/* Whether XDP runs in the driver, and not in generic mode. */
	__u16 is_native;
};

/* The MUX's settings. */
struct config {
	__u32 tunnel_ifindex;
	__u32 uplink_ifindex;
	__u32 uses_nvgre;
	/* Whether the outer header gets the packet's DSCP. */
	__u32 copies_dscp;
	/* The number of shards of each VIP. It is a power of two. */
	__u32 shards;
	/* The uplink's MTU. */
	__u32 mtu;
	/* The number of `uplinks`, and whether any has a VLAN. */
	__u16 uplink_count;
	__u16 has_vlans;
	/* The source addresses of tunnel packets. */
	struct ip source4;
	struct ip source6;
	struct uplink uplinks[MAX_UPLINKS];
	/* The source MAC of the inner frames. */
	struct mac router;
	/* Whether the tunnel device belongs to a host's switch, whose programs come next. */
	__u16 is_hosted;
	/* A bit for each VLAN on which packets for VIPs may come. */
	__u8 vlans[512];
};

/* The counters of an address family. Each CPU has its own. */
struct traffic {
	__u64 packets;
	__u64 bytes;
	__u64 syn;
	/* Connections that were opened, confirmed, and refused a place in `connections`. */
	__u64 opened;
	__u64 held;
	__u64 not_held;
	/* Packets that took the slow path through tc. */
	__u64 by_kernel;
	/* Connections whose back end a search has found. */
	__u64 recovered;
	__u64 drops[DROP_SLOTS];
};

/* A VIP: the counters of `struct traffic`, which all CPUs share, and where its shards are. */
struct vip {
	__u64 packets;
	__u64 bytes;
	__u64 syn;
	__u64 opened;
	__u64 held;
	__u64 not_held;
	__u64 by_kernel;
	__u64 recovered;
	__u64 drops[DROP_SLOTS];
	/* The network of the last back end that it has sent a packet to, or 0. */
	__u64 tenant;
	/* Its place in `vip_shards`. */
	__u64 slot;
};

/* What a group of CPUs has counted for a VIP since the agent last moved those counts into its `struct vip`. */
struct vip_shard {
	__u64 packets;
	__u64 bytes;
	__u64 syn;
	__u64 opened;
};

/* The most shards of a VIP. On a larger machine, several CPUs count in each. */
#define MAX_SHARDS 16
/* `vip_shards` is in blocks of this many slots for one shard, so that no two shards share a cache line. */
#define SHARD_BLOCK 64

/* A flow's back end in the flow cache. See `flow_cache.h`. */
struct cached_flow {
	__u64 tag;
	__u64 backend;
};

#define FLOW_CACHE_WAYS 4
#define FLOW_CACHE_SETS 65536

/* The places that one flow may have. They fill one cache line. */
struct flow_cache_set {
	struct cached_flow way[FLOW_CACHE_WAYS];
};

/* The first port of a VIP's first SNAT port block. */
#define FIRST_OUTBOUND_PORT 1024

/* Identifies an SNAT port block. */
struct block_key {
	struct ip vip;
	__u16 first_port;
	/* For ICMP echo this is IPPROTO_ICMP, in IPv6 too. */
	__u16 protocol;
};

/* The next hop to a host: the MACs and the VLAN of the kernel's last tunnel packet to it. Times are in ticks. */
struct next_hop {
	struct mac destination;
	struct mac source;
	__u32 vlan;
	/* When XDP next passes a packet to the kernel, to refresh this entry. */
	__u64 ask_at;
	__u64 expires;
};

/* The next hops to one host, by each uplink. */
struct next_hops {
	struct next_hop by[MAX_UPLINKS];
};
