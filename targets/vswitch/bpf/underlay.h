/* SPDX-License-Identifier: MIT OR GPL-2.0-only */
/* Route lookups for the packets that the programs send into the underlay themselves: in tunnels, and after NAT. */
#pragma once
#include "bpf/include/fib.h"
#include "bpf/include/outer_headers.h"
#include "pkt_meta.h"

/* Fills in the device and the next hop of `route`, whose packets are up to `length` bytes long. */
__noinline int look_up_underlay(struct __sk_buff *skb, struct underlay_route *route, const struct config *config, __u32 length)
{
	if (!route || !config)
		return 0;

	bool nvgre = config->flags & USES_NVGRE;
	struct bpf_fib_lookup lookup;

	begin_fib_lookup(&lookup, is_ipv4(&route->host) ? &config->source4 : &config->source6, &route->host, length, config->tunnel_ifindex);
	lookup.l4_protocol = nvgre ? IPPROTO_GRE : IPPROTO_UDP;
	lookup.sport = nvgre ? 0 : bpf_htons(DYNAMIC_PORTS | route->hash);
	lookup.dport = nvgre ? 0 : bpf_htons(VXLAN_PORT);
	route->ifindex = is_routed(bpf_fib_lookup(skb, &lookup, sizeof(lookup), 0)) ? lookup.ifindex : 0;
	read_next_hop(&route->next_hop, &lookup);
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

/* Whether a route leads straight to a network of the host's own, such as its storage network, and not to a router. */
static __always_inline bool is_private_link(const struct bpf_fib_lookup *lookup, const struct ip *to, const struct config *config)
{
	bool is_on_link = is_ipv4(to) ? lookup->family == AF_INET && lookup->ipv4_dst == to->word[3] :
					same_ip((struct ip *)lookup->ipv6_dst, to);
	__u32 ifindex = lookup->ifindex;

	return is_on_link && ifindex != config->uplink_ifindex && ifindex != config->tunnel_ifindex && ifindex != default_link(config, to);
}

/*
 * Finds the route of a packet that leaves by NAT, and keeps it in `exit`. It runs before the translation, so that an
 * ICMP error can still be sent. Returns PASS or a reason to drop.
 */
__noinline int route_translated(struct __sk_buff *skb)
{
	struct pkt_meta *meta = get_pkt_meta();
	struct config *config = get_config();

	if (!meta || !config)
		return DROP_KERNEL_ERROR;

	const struct datagram *ip = &meta->packet.ip;
	struct bpf_fib_lookup *lookup = &meta->exit;

	begin_fib_lookup(lookup, &record_of(meta)->public.address, &ip->destination, wire_length(skb, &meta->packet), config->tunnel_ifindex);
	/* All fragments of a datagram must take the same path. */
	if (ip->frag == UNFRAGMENTED && ip->kind == HAS_PORTS) {
		lookup->l4_protocol = ip->protocol;
		lookup->sport = record_of(meta)->public.port;
		lookup->dport = ip->destination_port;
	}

	long result = bpf_fib_lookup(skb, lookup, sizeof(*lookup), 0);

	meta->exit_mtu = result == BPF_FIB_LKUP_RET_FRAG_NEEDED ? lookup->mtu_result : 0;
	if (!is_routed(result) || is_private_link(lookup, &ip->destination, config))
		lookup->ifindex = 0;
	if (result == BPF_FIB_LKUP_RET_BLACKHOLE || result == BPF_FIB_LKUP_RET_PROHIBIT)
		return DROP_NO_ROUTE;
	return meta->exit_mtu ? DROP_TOO_BIG : PASS;
}
