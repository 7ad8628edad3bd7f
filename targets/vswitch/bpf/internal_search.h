/* SPDX-License-Identifier: MIT OR GPL-2.0-only */
/* The client's host's part in a search for the back end of a connection to an internal VIP. `search.h` explains it. */
#pragma once
#include "ingress.h"

#include "balancer/bpf/search_step.h"

/* Decides where the parsed answer goes next, and keeps that in `search`. Returns PASS or a reason to drop. */
__noinline int take_search_step(void)
{
	struct pkt_meta *meta = get_pkt_meta();

	if (!meta)
		return DROP_KERNEL_ERROR;

	const struct datagram *ip = &meta->packet.ip;
	struct service_key key = { .network = meta->return_path.vni, .vip = ip->destination, .protocol = NETWORK_OF_VNI };
	struct service *of_vni = is_midstream(ip) ? bpf_map_lookup_elem(&services, &key) : NULL;
	struct service *service = of_vni ? read_answer(meta, of_vni->pool, &key) : NULL;

	if (!service)
		return DROP_NO_SERVICE;
	return continue_search(&meta->search, service) ? PASS : DROP_SERVICE_LIMIT;
}

/* Sends the parsed answer on to the next back end. Returns a tc action or TO_RECEIVER. */
static __always_inline int follow_answer(struct __sk_buff *skb, struct pkt_meta *meta, const struct config *config)
{
	struct packet *packet = &meta->packet;
	struct return_path *path = &meta->return_path;
	struct fdb_entry *asked = fdb_lookup(path->vni, &packet->ethernet.destination);
	int drop = search_flags(&packet->ethernet.source) & BY_MUX || !asked ? DROP_NO_NEIGHBOUR :
		   asked->seal && asked->seal != path->ipsec_id ? DROP_NOT_ENCRYPTED : take_search_step();
	struct backend *backend = drop ? NULL : bpf_map_lookup_elem(&backends, &meta->search.backend);
	struct fdb_entry *next = backend ? fdb_lookup(backend->vni, &backend->mac) : NULL;

	if (backend && next) {
		packet->ethernet.destination = backend->mac;
		packet->ethernet.source = meta->search.search.mac;
		packet->is_balanced = true;
		*path = (struct return_path){ backend->vni, next->seal ?: path->ipsec_id, .is_local = true };
		if (bpf_skb_store_bytes(skb, 0, &packet->ethernet, ETH_HLEN, 0))
			return TC_ACT_SHOT;
		if (next->nic)
			return to_receiver(meta, next);
		if (!(drop = encapsulate(skb, &next->ip, path->vni, path->ipsec_id, outer_tos(&packet->ip, config->flags & COPIES_DSCP))))
			return bpf_redirect(config->tunnel_ifindex, 0);
	}
	count(NODE, IN, skb->len, packet, drop ?: DROP_NO_BACKEND);
	return TC_ACT_SHOT;
}

/* A result that is no tc action: the parsed packet is an answer, and the entry point must call `take_answer`. */
#define TO_SEARCH 101

/* Takes the parsed answer. Calling it only from an entry point keeps the chains of calls short. */
static __always_inline int take_answer(struct __sk_buff *skb, int action)
{
	struct pkt_meta *meta = action == TO_SEARCH ? get_pkt_meta() : NULL;
	struct config *config = meta ? get_config() : NULL;

	return meta && config ? follow_answer(skb, meta, config) : action == TO_SEARCH ? TC_ACT_SHOT : action;
}

/* Parses an answer that this host has returned to itself. Returns TO_SEARCH or a tc action. */
__noinline int receive_returned(struct __sk_buff *skb)
{
	struct pkt_meta *meta = new_pkt_meta();

	if (!meta || parse_frame(skb))
		return TC_ACT_SHOT;
	meta->return_path = (struct return_path){ skb->cb[0], skb->cb[1] };
	return TO_SEARCH;
}
