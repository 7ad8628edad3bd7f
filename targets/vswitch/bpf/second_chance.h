/* SPDX-License-Identifier: MIT OR GPL-2.0-only */
/*
 * The back end's side of a search for a connection: it returns the packets whose connection a NIC does not have, and answers
 * queries. `search.h` explains it.
 */
#pragma once
#include <linux/pkt_cls.h>

#include "connection_key.h"
#include "dnat.h"
#include "half_open.h"
#include "tunnel.h"

/*
 * Whether a packet for the public side in the action record is of this flow's connection. The numbers tell it from an
 * earlier one with the same ports.
 */
static __always_inline bool is_of_flow(struct pkt_meta *meta, const struct flow *flow)
{
	const struct datagram *ip = &meta->packet.ip;

	return is_live(flow, meta->time) && has_public_side(flow, record_of(meta)) && (ip->protocol != IPPROTO_TCP || is_plausible(flow, ip, true));
}

/* Whether a packet that has come to a public side may be for another back end. */
static __always_inline bool must_return(struct pkt_meta *meta, const struct flow *flow)
{
	const struct packet *packet = &meta->packet;

	return packet->is_balanced && is_midstream(&packet->ip) && !is_of_flow(meta, flow) && packet->ip.frag == UNFRAGMENTED &&
	       !(record_of(meta)->public.flags & (ONE_TO_ONE | SNAT_PORT)) && !is_search(&packet->ethernet.source);
}

/* Returns the packet to the load balancer that has sent it, with an answer of `kind`. Returns a tc action. */
__noinline int return_packet(struct __sk_buff *skb, __u32 kind)
{
	struct pkt_meta *meta = get_pkt_meta();
	struct config *config = get_config();

	if (!meta || !config)
		return TC_ACT_SHOT;

	const struct return_path *path = &meta->return_path;
	union search search = { .mac = meta->packet.ethernet.source };

	if (!is_search(&search.mac))
		search = (union search){ .flags = SEARCH_MARK | (meta->packet.is_from_mux ? BY_MUX : 0), .queries = 0 };
	set_kind(&search, kind);
	if (bpf_skb_store_bytes(skb, offsetof(struct ethernet, source), &search, sizeof(search), 0))
		return TC_ACT_SHOT;
	if (path->is_local) {
		skb->cb[0] = path->vni;
		skb->cb[1] = path->ipsec_id;
		skb->mark = MARK_RETURNED;
		return bpf_redirect(config->tunnel_ifindex, BPF_F_INGRESS);
	}
	if (encapsulate(skb, &meta->sender, path->vni & ON_VLAN ? 0 : path->vni, path->ipsec_id, outer_tos(&meta->packet.ip, config->flags & COPIES_DSCP)))
		return TC_ACT_SHOT;
	return bpf_redirect(config->tunnel_ifindex, 0);
}

/* Whether the receiver has the connection of the parsed query. It changes no flow, and counts nothing. */
__noinline int has_connection(struct __sk_buff *skb)
{
	struct pkt_meta *meta = get_pkt_meta();

	if (!meta)
		return false;
	begin_record(meta, meta->receiver.nic, IN);
	set_connection_key(skb, meta, IN);

	struct flow *flow = find_bound_flow(meta);

	return is_of_flow(meta, flow ?: apply_dnat_rule() ? find_any_flow(meta) : NULL);
}
