/* SPDX-License-Identifier: MIT OR GPL-2.0-only */
/* Flooding: copies of a broadcast or multicast packet for every NIC of a subnet. */
#pragma once
#include "tunnel.h"

#define MAX_RECEIVERS 32768

struct flood_ctx {
	struct __sk_buff *skb;
	__u32 vni;
	/* The tunnel device, or 0 to flood only to local ports. */
	__u32 tunnel_ifindex;
	/* The outer header's DSCP and ECN fields. */
	__u32 tos;
};

/* Sends a copy to one entry of the flood list. It is a bpf_loop callback, so 1 ends the loop. */
static long copy_to_receiver(__u32 index, struct flood_ctx *flood_ctx)
{
	struct flood_key key = { .vni = flood_ctx->vni, .index = index };
	struct flood *to = bpf_map_lookup_elem(&floods, &key);
	struct __sk_buff *skb = flood_ctx->skb;

	if (!to || (!to->ifindex && !flood_ctx->tunnel_ifindex))
		return 1;
	if (!to->ifindex) {
		if (!encapsulate(skb, &to->host, key.vni, to->seal, flood_ctx->tos))
			bpf_clone_redirect(skb, flood_ctx->tunnel_ifindex, 0);
	} else if (to->ifindex != skb->ifindex) {
		skb->mark = MARK_FROM_SWITCH | key.vni;
		bpf_clone_redirect(skb, to->ifindex, 0);
	}
	return 0;
}

/* Floods a packet to the subnet's other local ports, and to its other hosts by head-end replication. */
__noinline int flood(struct __sk_buff *skb, __u32 vni, __u32 tunnel_ifindex, __u32 tos)
{
	struct flood_ctx flood_ctx = { skb, vni, tunnel_ifindex, tos };

	bpf_loop(MAX_RECEIVERS, copy_to_receiver, &flood_ctx, 0);
	return 0;
}
