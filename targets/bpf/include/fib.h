/* SPDX-License-Identifier: MIT OR GPL-2.0-only */
/* Lookups in the host's own route tables, so that its rules and ECMP apply to what the programs send. */
#pragma once
#include <linux/pkt_cls.h>

#include "packet.h"

#define AF_INET 2
#define AF_INET6 10

/*
 * Begins a lookup for packets of `length` bytes. The kernel answers only for a device that may forward, and the agent
 * allows that for the VXLAN device. So lookups are made as if the packet had come from there.
 */
static __always_inline void begin_fib_lookup(struct bpf_fib_lookup *lookup, const struct ip *from, const struct ip *to,
					     __u16 length, __u32 tunnel_ifindex)
{
	*lookup = (struct bpf_fib_lookup){ .family = is_ipv4(to) ? AF_INET : AF_INET6, .tot_len = length, .ifindex = tunnel_ifindex };
	if (is_ipv4(to)) {
		lookup->ipv4_src = from->word[3];
		lookup->ipv4_dst = to->word[3];
	} else {
		*(struct ip *)lookup->ipv6_src = *from;
		*(struct ip *)lookup->ipv6_dst = *to;
	}
}

/* Whether a lookup has found a route. bpf_redirect_neigh resolves a missing neighbour, and keeps one in use fresh. */
static __always_inline bool is_routed(long result)
{
	return result == BPF_FIB_LKUP_RET_SUCCESS || result == BPF_FIB_LKUP_RET_NO_NEIGH;
}

static __always_inline void read_next_hop(struct bpf_redir_neigh *hop, const struct bpf_fib_lookup *lookup)
{
	hop->nh_family = lookup->family;
	*(struct ip *)hop->ipv6_nh = *(struct ip *)lookup->ipv6_dst;
}

/* Sends a packet that has just been encapsulated by its route, or else out of `uplink_ifindex`. Returns a tc action. */
__noinline int route_outer_packet(struct __sk_buff *skb, __u32 tunnel_ifindex, __u32 uplink_ifindex)
{
	union {
		struct iphdr v4;
		struct ipv6hdr v6;
	} outer;
	struct bpf_fib_lookup lookup;
	struct bpf_redir_neigh hop;

	if (bpf_skb_load_bytes(skb, ETH_HLEN, &outer, sizeof(outer)))
		return TC_ACT_SHOT;

	struct ip from = outer.v4.version == 4 ? ipv4_mapped(outer.v4.saddr) : *(struct ip *)&outer.v6.saddr;
	struct ip to = outer.v4.version == 4 ? ipv4_mapped(outer.v4.daddr) : *(struct ip *)&outer.v6.daddr;

	/* The packet is known to fit, and a length of 1 keeps the kernel from checking that again. */
	begin_fib_lookup(&lookup, &from, &to, 1, tunnel_ifindex);
	if (!is_routed(bpf_fib_lookup(skb, &lookup, sizeof(lookup), 0)))
		return bpf_redirect_neigh(uplink_ifindex, NULL, 0, 0);
	read_next_hop(&hop, &lookup);
	return bpf_redirect_neigh(lookup.ifindex, &hop, sizeof(hop), 0);
}
