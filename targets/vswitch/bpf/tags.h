/* SPDX-License-Identifier: MIT OR GPL-2.0-only */
/* Security tags: finds those of a connection's ends, and the ACL rules that name them. */
#pragma once
#include "link_local.h"

__noinline int is_owned(__u64 network, const struct ip *ip)
{
	return ip && endpoint_in(network, ip);
}

/* The tags of the key's address in a network. A shared address has its holder's. It leaves that network in the key. */
static __always_inline __u64 *find_member(struct prefix_key *key, __u64 network)
{
	__u64 shared = ~network, *set = NULL;

	if (has_shared_addresses()) {
		__builtin_memcpy(key->set, &shared, sizeof(shared));
		set = bpf_map_lookup_elem(&tag_members, key);
	}
	__builtin_memcpy(key->set, &network, sizeof(network));
	if (set || (set = bpf_map_lookup_elem(&tag_members, key)) || !has_shared_addresses() || is_owned(network, &key->ip))
		return set;

	/* An address that nobody has announced is held with its listed prefix, which has a space of its own. */
	__builtin_memcpy(key->set, &shared, sizeof(shared));

	struct route *prefix = bpf_map_lookup_elem(&routes, key);

	if (prefix) {
		__builtin_memcpy(key->set, &prefix->network, sizeof(prefix->network));
		set = bpf_map_lookup_elem(&tag_members, key);
	}
	__builtin_memcpy(key->set, &network, sizeof(network));
	return set;
}

/*
 * Sets the tags of the local or of the remote end of `flow`. An address has those of its NIC, in the current policy's
 * network or else in the peer that the routes give.
 */
__noinline int find_tags(const struct flow_key *flow, __u32 is_remote)
{
	struct pkt_meta *meta = get_pkt_meta();
	struct prefix_key key;

	if (!meta || !flow)
		return 0;
	__u64 network = meta->address.network;

	prefix_key_of(&key, network, is_remote ? &flow->remote : &flow->local);
	if (is_link_local(&key.ip)) {
		const struct mac *mac = !is_remote != is_inbound(meta) ? &meta->packet.ethernet.source : &meta->packet.ethernet.destination;

		/* A VLAN has no endpoints, so its members are also listed by the link-local addresses that their MACs give. */
		if (meta->address.vni & ON_VLAN)
			key.ip = link_local_of(mac);
		else
			resolve_link_local(network, &key.ip, mac);
	}
	__u64 *set = find_member(&key, network);
	struct route *route = !set && meta->address.routes ? bpf_map_lookup_elem(&routes, &key) : NULL;

	if (route && route->way == TO_PEER)
		set = find_member(&key, route->network);
	*(is_remote ? &meta->remote_tags : &meta->local_tags) = set ? *set : 0;
	return 0;
}

/* Finds the tags that the current policy's ACLs may ask for. */
static __always_inline void load_tags(struct pkt_meta *meta, const struct flow_key *flow)
{
	meta->local_tags = meta->remote_tags = 0;
	if (meta->address.flags & TAGS_LOCAL_END)
		find_tags(flow, false);
	if (meta->address.flags & TAGS_REMOTE_END)
		find_tags(flow, true);
}

/*
 * Sets `by_tags` for one side of the current query, from one page of an ACL. `side` is 0 for the source. Returns false if
 * the side's tags are missing from the maps. Each tag takes a lookup, so the result is cached.
 */
__noinline int match_tags(__u64 acl, __u32 page, __u32 side)
{
	struct class_key key = { .length = (sizeof(key) - sizeof(key.length)) * 8, .page = page, .dimension = SOURCE_TAG + side };
	struct pkt_meta *meta = get_pkt_meta();

	if (!meta)
		return false;
	struct rule_set *all = side ? &meta->by_tags[1] : &meta->by_tags[0];
	__u64 id = !side == (meta->query.direction == IN) ? meta->remote_tags : meta->local_tags;
	__u64 page_and_side = page << 1 | side;
	struct tag_match *cached = &meta->tag_matches[(acl ^ id ^ page_and_side) % TAG_CACHE_SLOTS];

	if (cached->generation == meta->generation && cached->acl == acl && cached->tags == id &&
	    cached->page_and_side == page_and_side) {
		*all = cached->rules;
		return true;
	}
	struct id_key set_key = id_key_of(id);
	struct tag_set *set = id ? bpf_map_lookup_elem(&tag_sets, &set_key) : NULL;

	*all = (struct rule_set){};
	if (!set)
		return !id;
	__builtin_memcpy(key.acl, &acl, sizeof(acl));
	for (int i = 0; i < MAX_TAGS && i < set->count; i++) {
		__builtin_memcpy(key.value, &set->tag[i], sizeof(set->tag[i]));
		struct rule_set *rules = bpf_map_lookup_elem(&classes, &key);

		for (int word = 0; rules && word < PAGE_WORDS; word++)
			all->word[word] |= rules->word[word];
	}
	cached->generation = meta->generation;
	cached->acl = acl;
	cached->tags = id;
	cached->page_and_side = page_and_side;
	cached->rules = *all;
	return true;
}
