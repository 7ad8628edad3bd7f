/* SPDX-License-Identifier: MIT OR GPL-2.0-only */
/* From a packet for a VIP to its back end. */
#pragma once
#include "balancer/bpf/choose.h"
#include "maps.h"

/* For IPv6 and for quoted packets, whose parsing would crowd the registers of the rest. */
__noinline int parse_in_xdp(struct xdp_md *frame, __u32 at, struct datagram *ip)
{
	return ip ? read_datagram(frame, XDP, at, ip) : MALFORMED;
}

/* The back end that owns the port, if outbound NAT gave it out. */
static __always_inline __u64 owner_of_port(const struct connection_key *to, enum kind kind, bool is_reply)
{
	bool is_echo = kind == (is_reply ? ECHO_REQUEST : ECHO_REPLY);
	__u32 port = bpf_ntohs(to->vip_port), *size;

	if ((kind != HAS_PORTS && !is_echo) || port < FIRST_OUTBOUND_PORT ||
	    !(size = bpf_map_lookup_elem(&block_sizes, &to->vip)) || !*size)
		return 0;

	struct block_key key = {
		.vip = to->vip,
		.first_port = port - (port - FIRST_OUTBOUND_PORT) % *size,
		.protocol = is_echo ? IPPROTO_ICMP : to->protocol,
	};
	__u64 *backend = bpf_map_lookup_elem(&blocks, &key);

	return backend ? *backend : 0;
}

/*
 * A rule for the port comes first, then the port's block, then a rule for every port.
 * Only XDP remembers, so tc can ask again about a packet that XDP left to it.
 */
static __always_inline enum drop steer(void *frame, enum hook hook, const struct datagram *ip, __u32 time,
				       struct choice *choice)
{
	bool is_error = ip->kind == ICMP_ERROR, is_later = ip->part == LATER_FRAGMENT;
	enum kind kind = ip->kind;
	struct connection_key key;

	connection_key_of(&key, 0, ip, false);
	if (is_error) {
		struct datagram quoted = { .is_ipv6 = ip->is_ipv6 };
		__u32 at = ip->payload;

		if ((hook == XDP ? parse_in_xdp(frame, at, &quoted) : parse_datagram(frame, at, &quoted)) || !is_about(ip, &quoted))
			return DROP_MALFORMED;
		connection_key_of(&key, 0, &quoted, true);
		kind = quoted.kind;
	}

	struct service *service = service_for_port(&key);

	if (!service && !(choice->backend = owner_of_port(&key, kind, is_error)))
		service = service_for_any_port(&key);
	/* With no ports, a hash would part a fragment from its first. */
	if (service && !(is_later && service->pool))
		choose(service, &key, ip, hook == XDP && !is_error, time, choice);
	if (ip->part != WHOLE)
		follow_fragment(0, ip, choice);
	if (choice->backend)
		return PASS;
	return choice->has_service ? DROP_NO_BACKEND : is_later ? DROP_LONE_FRAGMENT : DROP_NO_SERVICE;
}
