/* SPDX-License-Identifier: MIT OR GPL-2.0-only */
/* The MUX's part in a search for a connection's back end. `search.h` explains it. */
#pragma once
#include <linux/pkt_cls.h>

#include "bpf/include/outer_headers.h"
#include "counters.h"

#include "balancer/bpf/search_step.h"

/* Whether a tunnel packet comes from a host that this MUX sends to. */
__noinline int is_from_host(struct __sk_buff *skb)
{
	struct bpf_tunnel_key key = {};
	struct ip host;

	if (!bpf_skb_get_tunnel_key(skb, &key, sizeof(key), 0))
		host = ipv4_mapped(bpf_htonl(key.remote_ipv4));
	else if (!bpf_skb_get_tunnel_key(skb, &key, sizeof(key), BPF_F_TUNINFO_IPV6))
		__builtin_memcpy(&host, key.remote_ipv6, sizeof(host));
	else
		return false;
	return bpf_map_lookup_elem(&next_hops, &host) != NULL;
}

/* Decides where the parsed answer goes next, and keeps that in `search`. Returns PASS or a reason to drop. */
__noinline int take_search_step(void)
{
	struct pkt_meta *meta = get_pkt_meta();

	if (!meta)
		return DROP_KERNEL_ERROR;

	struct service *service = read_answer(meta, 0, &meta->front_end);

	if (!service)
		return DROP_NO_SERVICE;
	return continue_search(&meta->search, service) ? PASS : DROP_SEARCH_LIMIT;
}

/* Sends a packet that a host has returned on to the next back end. Returns a tc action. */
__noinline int follow_answer(struct __sk_buff *skb)
{
	struct config *config = get_config();
	struct pkt_meta *meta = get_pkt_meta();

	if (!config || !meta || !is_from_host(skb))
		return TC_ACT_SHOT;

	const struct datagram *ip = &meta->packet.ip;

	meta->packet = (struct packet){};
	if (parse_packet(skb, &meta->packet) || !is_midstream(ip))
		return TC_ACT_SHOT;

	int drop = take_search_step();
	struct backend *backend = drop ? NULL : bpf_map_lookup_elem(&backends, &meta->search.backend);

	if (!backend) {
		count_drop(ip, drop ?: DROP_NO_BACKEND);
		return TC_ACT_SHOT;
	}
	if (meta->search.is_found)
		COUNT_RARE(ip, recovered);

	struct mac macs[2] = { backend->mac, meta->search.search.mac };

	if (bpf_skb_store_bytes(skb, 0, macs, sizeof(macs), 0) ||
	    set_tunnel(skb, &backend->host, backend->vni, outer_tos(ip, config->copies_dscp), &config->source4, &config->source6))
		return TC_ACT_SHOT;
	return bpf_redirect(config->tunnel_ifindex, 0);
}
