/* SPDX-License-Identifier: MIT OR GPL-2.0-only */
/*
 * The internal load balancer. The client's host selects the back end, as a MUX would, and the back end's host does
 * DNAT.
 */
#pragma once
#include "balancer/bpf/select_backend.h"
#include "maps.h"

/* Selects the back end of a packet for an internal VIP, and writes its VNI and MAC to `to`. */
__noinline int select_internal_backend(struct __sk_buff *skb, const struct datagram *ip, __u64 network, struct fdb_key *to)
{
	if (!ip || !to)
		return DROP_KERNEL_ERROR;

	struct connection_key key;
	struct selection selection = {};

	connection_key_of(&key, network, ip, false);
	if (ip->kind == ICMP_ERROR) {
		struct datagram quoted = { .is_ipv6 = ip->is_ipv6 };

		if (parse_datagram(skb, ip->payload, &quoted) || !quotes_receiver(ip, &quoted))
			return DROP_MALFORMED;
		connection_key_of(&key, network, &quoted, true);
	}
	if (ip->frag != LATER_FRAGMENT) {
		struct service *service = service_for_port(&key) ?: service_for_any_port(&key);

		if (service)
			select_backend(service, &key, ip, ip->kind != ICMP_ERROR, now(), &selection);
	}
	if (ip->frag != UNFRAGMENTED)
		track_fragment(network, ip, &selection);

	struct backend *backend = bpf_map_lookup_elem(&backends, &selection.backend);

	if (!backend)
		return selection.has_service ? DROP_NO_BACKEND : DROP_NO_SERVICE;
	to->vni = backend->vni;
	to->mac = backend->mac;
	return PASS;
}
