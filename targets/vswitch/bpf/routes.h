/* SPDX-License-Identifier: MIT OR GPL-2.0-only */
/*
 * Route lookup, for route tables and peerings. A network's system routes, to itself, its peers and its remote sites,
 * are in the table that has the network's number. A user's table has only the user-defined routes. Both are searched,
 * and the longer prefix wins.
 */
#pragma once
#include "acl.h"

/* A result of `route_lookup` besides a `route_action`: the peering accepts only the network's own source addresses. */
#define REFUSED_BY_PEER (MISSING + 1)

static __always_inline enum drop route_drop_reason(__u32 action)
{
	return action == BLACKHOLE ? DROP_BLACK_HOLE : action == MISSING ? DROP_ROUTE_MISSING : DROP_NOT_FROM_PEER;
}

static __always_inline bool is_gateway_transit(const struct pkt_meta *meta, const struct route *route)
{
	struct config *config = route->refuses_forwarded == EXCEPT_FROM_GATEWAY ? get_config() : NULL;

	return config && same_mac(&meta->port.mac, &config->gateway);
}

/* Returns the `route_action` for the current packet. For TO_APPLIANCE and TO_PEER it sets the next hop. */
__noinline int route_lookup(void)
{
	struct pkt_meta *meta = get_pkt_meta();

	if (!meta)
		return BLACKHOLE;

	const struct address *source = &meta->address;
	const struct datagram *ip = &meta->packet.ip;
	struct ip *to = &meta->decisions.route.hop.ip;

	*to = ip->destination;
	if (is_link_local(to))
		resolve_link_local(source->network, to, &meta->packet.ethernet.destination);
	if (is_unroutable(to))
		return AS_ADDRESSED;

	struct route *route = route_in(source->network, to);
	struct route *user = source->routes == source->network ? route : route_in(source->routes, to);

	/*
	 * Every table has catch-all entries. So a miss means that the table is absent, and the packet must be dropped.
	 */
	if (!route || !user)
		return MISSING;
	/* An appliance skips the routes that lead to itself, as it may be in a subnet that has them. */
	if (user->rank && user->rank >= route->rank &&
	    !(user->way == TO_APPLIANCE && user->network == source->network && find_address(source->nic, &user->hop)))
		route = user;
	meta->decisions.route.hop.network = route->network;
	if (route->way == TO_APPLIANCE)
		*to = route->hop;
	if (route->refuses_forwarded && source->flags & WILDCARD && !is_gateway_transit(meta, route)) {
		struct route *origin = route_in(source->network, &ip->source);

		if (!origin || !origin->rank || origin->way != AS_ADDRESSED)
			return REFUSED_BY_PEER;
	}
	return route->way;
}
