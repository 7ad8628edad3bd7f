/* SPDX-License-Identifier: MIT OR GPL-2.0-only */
/*
 * Route lookups in the underlay, for the tunnel packets that the programs build themselves. They ask the host's own
 * route tables, so its rules and ECMP apply.
 */
#pragma once
#include "bpf/include/outer_headers.h"
#include "pkt_meta.h"

#define AF_INET 2
#define AF_INET6 10

/* Fills in the device and the next hop of `route`, whose packets are up to `length` bytes long. */
__noinline int look_up_underlay(struct __sk_buff *skb, struct underlay_route *route, const struct config *config, __u32 length)
{
	if (!route || !config)
		return 0;

	bool ipv4 = is_ipv4(&route->host), nvgre = config->flags & USES_NVGRE;
	/* The kernel answers only for a device that may forward, and the agent allows that for the VXLAN device. */
	struct bpf_fib_lookup lookup = {
		.family = ipv4 ? AF_INET : AF_INET6,
		.l4_protocol = nvgre ? IPPROTO_GRE : IPPROTO_UDP,
		.sport = nvgre ? 0 : bpf_htons(DYNAMIC_PORTS | route->hash),
		.dport = nvgre ? 0 : bpf_htons(VXLAN_PORT),
		.tot_len = length,
		.ifindex = config->tunnel_ifindex,
	};

	if (ipv4) {
		lookup.ipv4_src = config->source4.word[3];
		lookup.ipv4_dst = route->host.word[3];
	} else {
		*(struct ip *)lookup.ipv6_src = config->source6;
		*(struct ip *)lookup.ipv6_dst = route->host;
	}

	long result = bpf_fib_lookup(skb, &lookup, sizeof(lookup), 0);

	/* bpf_redirect_neigh resolves a missing neighbour, and keeps one that is in use fresh. */
	route->ifindex = result == BPF_FIB_LKUP_RET_SUCCESS || result == BPF_FIB_LKUP_RET_NO_NEIGH ? lookup.ifindex : 0;
	route->next_hop.nh_family = lookup.family;
	*(struct ip *)route->next_hop.ipv6_nh = *(struct ip *)lookup.ipv6_dst;
	return 0;
}

/* The route for the current packet's tunnel, or NULL if the packet must be left to the kernel. */
static __always_inline struct underlay_route *find_underlay_route(struct __sk_buff *skb, struct pkt_meta *meta,
								  const struct config *config, __u16 hash, __u32 length)
{
	const struct ip *host = &record_of(meta)->forwarding.host;
	struct underlay_route *route = &meta->underlay_routes[hash % UNDERLAY_CACHE_SLOTS];

	if (route->hash != hash || !same_ip(&route->host, host))
		*route = (struct underlay_route){ .host = *host, .hash = hash, .id = bpf_get_prandom_u32() };
	if (route->tick != meta->tick) {
		route->tick = meta->tick;
		look_up_underlay(skb, route, config, length);
	}
	return route->ifindex ? route : NULL;
}
