/* SPDX-License-Identifier: MIT OR GPL-2.0-only */
/*
 * The internal load balancer. The client's host selects the back end, as a MUX would, and the back end's host does
 * DNAT.
 */
#pragma once
#include "balancer/bpf/quic.h"
#include "pkt_meta.h"

/* Selects the back end of a packet for an internal VIP, and makes it the station that the packet is routed to. */
__noinline int balancer_stage(struct __sk_buff *skb)
{
	struct pkt_meta *meta = get_pkt_meta();

	if (!meta)
		return DROP_KERNEL_ERROR;

	const struct datagram *ip = &meta->packet.ip;
	struct action_record *record = record_of(meta);
	struct route_result *route = &meta->decisions.route;
	struct connection_key key = {
		.network = route->hop.network,
		.vip = record->key.remote,
		.client = record->key.local,
		.vip_port = record->key.remote_port,
		.client_port = record->key.local_port,
		.protocol = record->key.protocol,
	};
	struct selection selection = {};

	if (ip->kind == ICMP_ERROR && !meta->has_quoted)
		return DROP_MALFORMED;
	if (ip->frag == LATER_FRAGMENT && !meta->has_first_fragment)
		return DROP_NO_SERVICE;

	union {
		struct service_key front_end;
		struct item_key item;
	} scratch;
	struct service *service = find_service(&key, &scratch.front_end);

	if (service && !(selection.backend = quic_backend(skb, TC, service, ip, &scratch.item)))
		select_backend(service, &key, ip, ip->kind != ICMP_ERROR && ip->frag != LATER_FRAGMENT, meta->time, 0, &selection);
	/* A cached action does not see connection IDs. */
	if (service && service->flags & ROUTES_QUIC)
		selection.is_settled = false;

	struct backend *backend = bpf_map_lookup_elem(&backends, &selection.backend);

	if (!backend)
		return selection.has_service ? DROP_NO_BACKEND : DROP_NO_SERVICE;
	route->station.vni = backend->vni;
	route->station.mac = backend->mac;
	/* The balancer tracks the connection too. It must see the packet that confirms it, and then one each second. */
	meta->is_cacheable &= selection.is_settled;
	record->action.conditions |= IF_SAME_SECOND;
	record->action.second = meta->time;
	return PASS;
}
