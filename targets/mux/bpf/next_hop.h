/* SPDX-License-Identifier: MIT OR GPL-2.0-only */
/*
 * Next-hop learning. XDP has no route table and no neighbour table, so it reuses the MACs of the kernel's last tunnel
 * packet to each host, for each uplink. About once a second it passes a packet to the kernel, to refresh them. So the MUX follows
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

/* Copies a next hop that is no longer fresh into the cache again. Returns false if this packet should refresh it. */
static __always_inline bool renew_next_hop(struct next_hop *copy, const struct hop_key *key, __u64 time)
{
	struct next_hops *hops = bpf_map_lookup_elem(&next_hops, &key->host);

	if (!hops)
		return false;

	struct next_hop *hop = &hops->by[key->uplink % MAX_UPLINKS];

	*copy = *hop;
	if (is_fresh(copy, time) || time >= hop->expires)
		return true;
	hop->ask_at = time + 1;
	return false;
}

/* The next hop to a host by one uplink. It may have expired. It is NULL if this packet should take the slow path. */
static __always_inline struct next_hop *find_next_hop(struct pkt_meta *meta, const struct hop_key *key, __u64 time)
{
	struct next_hop *copy = cached_next_hop(&meta->next_hops, meta->generation, key);

	return copy && (is_fresh(copy, time) || renew_next_hop(copy, key, time)) ? copy : NULL;
}

/* The position of a running uplink in native mode by which the kernel has lately sent to a host, or -1. */
__noinline int find_other_uplink(const struct ip *host, __u64 time)
{
	struct config *config = get_config();

	if (!host || !config)
		return -1;

	struct ip key = *host;
	struct next_hops *hops = bpf_map_lookup_elem(&next_hops, &key);

	for (int i = 0; hops && i < MAX_UPLINKS; i++)
		if (time < hops->by[i].expires && config->uplinks[i].ifindex && config->uplinks[i].is_native)
			return i;
	return -1;
}

/* An uplink's egress. It learns next hops from the kernel's tunnel packets, and changes no packet. */
SEC("classifier")
int learn_next_hop(struct __sk_buff *skb)
{
	struct config *config = get_config();
	struct datagram ip = { .is_ipv6 = skb->protocol == bpf_htons(ETH_P_IPV6) };
	struct ethernet ethernet;

	if (!config || (!ip.is_ipv6 && skb->protocol != bpf_htons(ETH_P_IP)) || parse_datagram(skb, ETH_HLEN, &ip) ||
	    (ip.protocol != IPPROTO_GRE && (ip.protocol != IPPROTO_UDP || ip.destination_port != bpf_htons(VXLAN_PORT))))
		return TC_ACT_UNSPEC;

	struct next_hops *hops = bpf_map_lookup_elem(&next_hops, &ip.destination);

	if (!hops || bpf_skb_load_bytes(skb, 0, &ethernet, sizeof(ethernet)))
		return TC_ACT_UNSPEC;

	bool is_multihomed = config->uplink_count > 1;
	int uplink = is_multihomed ? uplink_with(config, &ethernet.source) : 0;

	if (uplink < 0)
		return TC_ACT_UNSPEC;

	struct next_hop *hop = &hops->by[(__u32)uplink % MAX_UPLINKS];
	__u32 vlan = skb->vlan_present ? skb->vlan_tci & VLAN_ID : 0;
	bool has_moved = !same_mac(&hop->destination, &ethernet.destination) || !same_mac(&hop->source, &ethernet.source) || hop->vlan != vlan;
	/* With several uplinks, a route that is withdrawn from one must be out of use within a second. */
	__u64 time = ticks(), refresh = is_multihomed ? TICKS_PER_SECOND / 3 : TICKS_PER_SECOND;

	hop->destination = ethernet.destination;
	hop->source = ethernet.source;
	hop->vlan = vlan;
	hop->ask_at = time + refresh;
	hop->expires = time + 2 * refresh;
	if (has_moved)
		invalidate_caches();
	return TC_ACT_UNSPEC;
}
