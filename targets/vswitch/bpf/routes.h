/* SPDX-License-Identifier: MIT OR GPL-2.0-only */
/* Route tables and peerings. Each table has its network's own routes too, so one search gives the longest prefix. */
#pragma once
#include "acl.h"

/* Besides a `way`, a search may end in this: the peer takes only packets from the network's own addresses. */
#define REFUSED_BY_PEER (NOWHERE + 1)

static __always_inline struct route *route_in(__u64 table, const struct ip *ip)
{
	struct prefix_key key;

	prefix_key_of(&key, table, ip);
	return bpf_map_lookup_elem(&routes, &key);
}

/* The way for the passage's packet. For TO_APPLIANCE and TO_PEER it gives the passage its next hop. */
__noinline int find_way(const struct address *source, const struct port *port)
{
	struct passage *passage = get_passage();

	if (!passage || !source || !port)
		return NOWHERE;

	const struct datagram *ip = &passage->packet.ip;
	struct ip *to = &passage->course.hop.ip;

	*to = ip->destination;
	see_through_link_local(source->network, to);

	struct route *route = is_local_in_scope(to) ? NULL : route_in(source->routes, to);

	/* An appliance may be in a subnet whose table leads to it. */
	if (route && route->way == TO_APPLIANCE && route->network == source->network && find_address(port->nic, &route->hop))
		route = route_in(source->network, to);
	if (!route)
		return AS_ADDRESSED;
	passage->course.hop.network = route->network;
	if (route->way == TO_APPLIANCE)
		*to = route->hop;
	if (route->refuses_forwarded && source->flags & FOREIGN) {
		struct route *origin = route_in(source->network, &ip->source);

		if (!origin || origin->way != AS_ADDRESSED)
			return REFUSED_BY_PEER;
	}
	return route->way;
}
