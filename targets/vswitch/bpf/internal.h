/* SPDX-License-Identifier: MIT OR GPL-2.0-only */
/* Internal VIPs: the client's host does what a MUX would, and the back end's host translates. */
#pragma once
#include "balancer/bpf/choose.h"
#include "maps.h"

/* Gives the subnet and the MAC of the packet's back end. */
__noinline int balance(struct __sk_buff *skb, const struct datagram *ip, __u64 network, struct station_key *to)
{
	if (!ip || !to)
		return DROP_KERNEL_ERROR;

	struct connection_key key;
	struct choice choice = {};

	connection_key_of(&key, network, ip, false);
	if (ip->kind == ICMP_ERROR) {
		struct datagram quoted = { .is_ipv6 = ip->is_ipv6 };

		if (parse_datagram(skb, ip->payload, &quoted) || !is_about(ip, &quoted))
			return DROP_MALFORMED;
		connection_key_of(&key, network, &quoted, true);
	}
	if (ip->part != LATER_FRAGMENT) {
		struct service *service = service_for_port(&key) ?: service_for_any_port(&key);

		if (service)
			choose(service, &key, ip, ip->kind != ICMP_ERROR, now(), &choice);
	}
	if (ip->part != WHOLE)
		follow_fragment(network, ip, &choice);

	struct backend *backend = bpf_map_lookup_elem(&backends, &choice.backend);

	if (!backend)
		return choice.has_service ? DROP_NO_BACKEND : DROP_NO_SERVICE;
	to->vni = backend->vni;
	to->mac = backend->mac;
	return PASS;
}
