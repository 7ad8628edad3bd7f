/* SPDX-License-Identifier: MIT OR GPL-2.0-only */
/*
 * The internal load balancer. The client's host selects the back end, as a MUX would, and the back end's host does
 * DNAT.
 */
#pragma once
#include "balancer/bpf/select_backend.h"
#include "pkt_meta.h"

/* Selects the back end of a packet for an internal VIP, and makes it the station that the packet is routed to. */
__noinline int balancer_stage(void)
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

	struct service_key front_end = service_key_of(&key);
	struct service *service = has_ports(key.protocol) ? bpf_map_lookup_elem(&services, &front_end) : NULL;

	if (service || (service = service_for_any_port(&front_end)))
		select_backend(service, &key, ip, ip->kind != ICMP_ERROR && ip->frag != LATER_FRAGMENT, meta->time, &selection);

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
