/* SPDX-License-Identifier: MIT OR GPL-2.0-only */
/*
 * Route lookup, for route tables and peerings. A network's system routes, to itself, its peers and its remote sites,
 * are in the table that has the network's number. A user's table has only the user-defined routes. Both are searched,
 * and the longer prefix wins.
 */
#pragma once
#include "acl.h"
#include "balancer/bpf/select_backend.h"
#include "flow.h"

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

/*
 * A hash of the packet's connection that is the same in both directions, and on every host. An end that has a NAT
 * session counts by its public side, as the other end sees it. It must not change between releases.
 */
static __always_inline __u64 symmetric_hash(struct pkt_meta *meta, const struct flow *flow)
{
	const struct flow_key *key = key_of(meta);
	bool is_translated = is_live(flow, meta->time) && has_session(flow);
	__u64 local = is_translated ? mix_ip(flow->port, &flow->public) : mix_ip(key->local_port, &key->local);

	return mix(local + mix_ip(key->remote_port, &key->remote), key->protocol);
}

/* Whether the sender has a next hop's address, or may hold it by a listed prefix. */
__noinline int is_senders_hop(__u64 network, const struct ip *hop)
{
	struct pkt_meta *meta = get_pkt_meta();

	if (!meta || !hop || network != meta->address.network)
		return false;
	if (find_address(meta->address.nic, hop))
		return true;

	struct endpoint *holder = has_shared_addresses() ? find_endpoint(network, hop) : NULL;

	return holder && holder->role == SHARED && is_in_prefixes(meta->address.nic, hop);
}

/* The weight of one next hop for a connection: the highest wins. It is 0 if the hop is down, and -1 for the sender. */
static __always_inline int weigh_next_hop(const struct pkt_meta *meta, const struct next_hop *hop, __u64 hash)
{
	if (hop->is_shared ? is_senders_hop(hop->network, &hop->ip) : hop->id == meta->address.nic)
		return -1;
	return hop->is_up ? mix(mix(hash, hop->id), 0) >> 33 | 1 : 0;
}

/*
 * Sets the packet's next hop to one of a group, by rendezvous hashing. So a hop that comes or goes moves only its own
 * connections. Returns a `route_action`, which is AS_ADDRESSED if the sender is in the group.
 */
__noinline int choose_next_hop(__u64 id, __u64 hash)
{
	struct id_key key = id_key_of(id);
	struct next_hop_group *group = bpf_map_lookup_elem(&next_hop_groups, &key);
	struct pkt_meta *meta = get_pkt_meta();

	if (!group || !meta)
		return MISSING;
	/* These are in the metadata so that the verifier does not track them, and takes the loop's turns as alike. */
	meta->best_hop = meta->best_weight = 0;
	for (int i = 0; i < MAX_NEXT_HOPS && i < group->count; i++) {
		int weight = weigh_next_hop(meta, &group->member[i], hash);

		if (weight < 0)
			return AS_ADDRESSED;
		if (weight > meta->best_weight) {
			meta->best_weight = weight;
			meta->best_hop = i;
		}
	}
	if (!meta->best_weight)
		return UNREACHABLE;

	const struct next_hop *best = &group->member[meta->best_hop % MAX_NEXT_HOPS];

	meta->decisions.route.hop = (struct endpoint_key){ .network = best->network, .ip = best->ip };
	return TO_APPLIANCE;
}

/* Returns the `route_action` for the current packet. For TO_APPLIANCE and TO_PEER it sets the next hop. */
__noinline int route_lookup(const struct flow *flow)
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

	__u32 way = route->way;

	/* An appliance skips the routes that lead to itself, as it may be in a subnet that has them. */
	if (user->rank && user->rank >= route->rank) {
		__u32 own = user->group ? choose_next_hop(user->group, symmetric_hash(meta, flow)) : user->way;
		bool leads_to_sender = user->group ? own == AS_ADDRESSED :
				       own == TO_APPLIANCE && is_senders_hop(user->network, &user->hop);

		if (!leads_to_sender) {
			route = user;
			way = own;
		}
	}
	if (!route->group) {
		meta->decisions.route.hop.network = route->network;
		if (way == TO_APPLIANCE)
			*to = route->hop;
	}
	if (route->refuses_forwarded && source->flags & WILDCARD && !is_gateway_transit(meta, route)) {
		struct route *origin = route_in(source->network, &ip->source);

		if (!origin || !origin->rank || origin->way != AS_ADDRESSED)
			return REFUSED_BY_PEER;
	}
	return way;
}
