/* SPDX-License-Identifier: MIT OR GPL-2.0-only */
/* The MUX's own pinned maps. Their names are public, and an upgrade finds them by name. */
#pragma once
#include "bpf/include/lookup_cache.h"
#include "layout.h"

/* Written by the agent. `block_sizes` has the size of each VIP's SNAT port blocks, and `blocks` their back ends. */
TABLE(config, ARRAY, __u32, struct config, 1, 0);
TABLE(block_sizes, HASH, struct ip, __u32, 32768, BPF_F_NO_PREALLOC);
TABLE(blocks, HASH, struct block_key, __u64, 393216, BPF_F_NO_PREALLOC);

/* The agent creates the entries, and the programs update them. An address is a VIP if it is in `vips`. */
TABLE(vips, HASH, struct ip, struct vip, 32768, BPF_F_NO_PREALLOC);
TABLE(next_hops, HASH, struct ip, struct next_hops, 16384, BPF_F_NO_PREALLOC);

/* The VIPs' busiest counters. The agent sizes it for `vips` and the machine's CPUs. */
TABLE(vip_shards, ARRAY, __u32, struct vip_shard, 32768, 0);

/* The counters of all VIPs together: IPv4 under key 0, and IPv6 under key 1. */
TABLE(totals, PERCPU_ARRAY, __u32, struct traffic, 2, 0);

static __always_inline struct config *get_config(void)
{
	__u32 key = 0;

	return bpf_map_lookup_elem(&config, &key);
}

/* The position in `config.uplinks` of the uplink that has a MAC, or -1. */
static __always_inline int uplink_with(const struct config *config, const struct mac *mac)
{
	if (same_mac(mac, &config->uplinks[0].mac))
		return 0;
	for (int i = 1; i < MAX_UPLINKS && i < config->uplink_count; i++)
		if (same_mac(mac, &config->uplinks[i].mac))
			return i;
	return -1;
}
