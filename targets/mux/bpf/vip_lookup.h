/* SPDX-License-Identifier: MIT OR GPL-2.0-only */
/* Finds the back end of a packet for a VIP, by load-balancing rule, NAT rule or SNAT port block. */
#pragma once
#include "balancer/bpf/quic.h"
#include "pkt_meta.h"

/* The parser, as a function that the verifier checks once. */
__noinline int parse_in_xdp(struct xdp_md *frame, __u32 offset, struct datagram *ip)
{
	return ip ? read_datagram(frame, XDP, offset, ip) : MALFORMED;
}

/* The back end whose SNAT port block has the packet's destination port, or 0. */
static __always_inline __u64 snat_port_owner(const struct connection_key *to, enum l4_kind kind, bool is_reply)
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
 * Selects a packet's back end. A rule for its port wins, then the port's SNAT block, then a rule for all ports. A
 * packet that XDP has passed up has updated connection tracking already, so tc can repeat the lookup for it.
 */
static __always_inline enum drop lookup_vip(void *frame, enum hook hook, struct pkt_meta *meta, const struct datagram *ip,
					    __u32 time, struct selection *selection)
{
	bool is_error = ip->kind == ICMP_ERROR, is_later = ip->frag == LATER_FRAGMENT;
	enum l4_kind kind = ip->kind;
	struct connection_key *key = &meta->key;

	connection_key_of(key, 0, ip, false);
	if (is_error) {
		struct datagram *quoted = &meta->quoted;
		__u32 offset = ip->payload;

		*quoted = (struct datagram){ .is_ipv6 = ip->is_ipv6 };
		if ((hook == XDP ? parse_in_xdp(frame, offset, quoted) : parse_datagram(frame, offset, quoted)) || !quotes_receiver(ip, quoted))
			return DROP_MALFORMED;
		connection_key_of(key, 0, quoted, true);
		kind = quoted->kind;
	}

	meta->front_end = service_key_of(key);

	struct service *service = has_listeners(key->protocol) ? cached_service(&meta->services, meta->generation, &meta->front_end) : NULL;

	if (!service && !(selection->backend = snat_port_owner(key, kind, is_error)))
		service = service_for_any_port(&meta->front_end, key);
	selection->is_settled = !service;
	/* A later fragment has no ports, so hashing it could send it to another back end than the first. */
	if (service && !(is_later && service->pool) && !(selection->backend = quic_backend(frame, hook, service, ip, &meta->item)))
		select_backend(service, key, ip, (hook == XDP || meta->is_local) && !is_error, time, 0, selection);
	/* The flow cache does not see connection IDs. */
	if (service && service->flags & ROUTES_QUIC)
		selection->is_settled = false;
	if (ip->frag != UNFRAGMENTED)
		track_fragment(0, ip, selection);
	if (selection->backend)
		return PASS;
	return selection->has_service ? DROP_NO_BACKEND : is_later ? DROP_LONE_FRAGMENT : DROP_NO_SERVICE;
}
