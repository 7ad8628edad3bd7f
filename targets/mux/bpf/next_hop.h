/* SPDX-License-Identifier: MIT OR GPL-2.0-only */
/*
 * Next-hop learning. XDP has no route table and no neighbour table, so it reuses the MACs of the kernel's last tunnel
 * packet to each host. About once a second it passes a packet to the kernel, to refresh them. So the MUX follows
 * changes in the underlay even while the agent is down.
 */
#pragma once
#include <linux/pkt_cls.h>

#include "bpf/include/outer_headers.h"
#include "pkt_meta.h"

#define TICKS_PER_SECOND 10

static __always_inline __u64 ticks(void)
{
	return bpf_ktime_get_coarse_ns() / (SECOND / TICKS_PER_SECOND);
}

static __always_inline bool is_fresh(const struct next_hop *hop, __u64 time)
{
	return time < hop->ask_at && time < hop->expires;
}

/* The next hop to `host`, or NULL if this packet should take the slow path. */
static __always_inline struct next_hop *find_next_hop(struct pkt_meta *meta, const struct ip *host, __u64 time)
{
	struct next_hop *copy = cached_next_hop(&meta->next_hops, meta->generation, host);

	if (!copy || is_fresh(copy, time))
		return copy;

	struct ip key = *host;
	struct next_hop *hop = bpf_map_lookup_elem(&next_hops, &key);

	if (!hop || time >= hop->expires)
		return NULL;
	*copy = *hop;
	if (is_fresh(copy, time))
		return copy;
	hop->ask_at = time + 1;
	return NULL;
}

/* The uplink's egress. It learns next hops from the kernel's tunnel packets, and changes no packet. */
SEC("classifier")
int learn_next_hop(struct __sk_buff *skb)
{
	struct packet packet = {};

	if (parse_packet(skb, &packet) || (packet.ip.protocol != IPPROTO_GRE &&
					   (packet.ip.protocol != IPPROTO_UDP || packet.ip.destination_port != bpf_htons(VXLAN_PORT))))
		return TC_ACT_UNSPEC;

	struct next_hop *hop = bpf_map_lookup_elem(&next_hops, &packet.ip.destination);
	__u64 time = ticks();

	if (hop) {
		bool has_moved = !same_mac(&hop->destination, &packet.ethernet.destination) ||
				 !same_mac(&hop->source, &packet.ethernet.source);

		hop->destination = packet.ethernet.destination;
		hop->source = packet.ethernet.source;
		hop->ask_at = time + TICKS_PER_SECOND;
		hop->expires = time + 2 * TICKS_PER_SECOND;
		if (has_moved)
			invalidate_caches();
	}
	return TC_ACT_UNSPEC;
}
