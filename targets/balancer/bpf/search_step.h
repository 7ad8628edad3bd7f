/* SPDX-License-Identifier: MIT OR GPL-2.0-only */
/*
 * The balancer's step in a search, which `search.h` explains. Include it after a program's own `pkt_meta.h`. The step is kept
 * there, as Linux 6.1 takes a map's key only from another map or from the stack.
 */
#pragma once
#include "search.h"

static __always_inline __u64 member_at(const struct service *service, __u32 rank)
{
	__u64 *backend = bpf_map_lookup_elem(&ranks, &(struct item_key){ .owner = service->backend_or_table, .item = rank });

	return backend ? *backend : 0;
}

/* Sets the step's back end to that of its connection, which is first given to `owner` unless that is 0. Returns an `enum certainty`. */
__noinline int recall_backend(const struct service *service, __u64 owner)
{
	struct pkt_meta *meta = get_pkt_meta();
	struct selection selection = {};

	if (!meta || !service)
		return GUESSED;
	select_backend(service, &meta->search.key, &meta->packet.ip, owner, now(), owner, &selection);
	meta->search.backend = selection.backend;
	return selection.certainty;
}

/* Reads the parsed answer into the step, and gives its connection's service in `network`, or NULL. `scratch` is overwritten. */
static __always_inline struct service *read_answer(struct pkt_meta *meta, __u64 network, struct service_key *scratch)
{
	struct search_step *step = &meta->search;

	connection_key_of(&step->key, network, &meta->packet.ip, false);
	step->asked = meta->packet.ethernet.destination;
	step->search.mac = meta->packet.ethernet.source;
	return find_service(&step->key, scratch);
}

/*
 * Takes a host's answer, and decides where the packet goes next. If no member has the connection, it goes where it went
 * at first, so that a guest can reset the connection or take it up. Returns false if the network is past its rate of queries.
 */
static __always_inline bool continue_search(struct search_step *step, const struct service *service)
{
	union search *search = &step->search;
	/* A rank means nothing in another table, so the search then starts again. */
	__u32 last = search->queries && search->table == (__u16)service->backend_or_table ? search->rank : NO_RANK;
	__u64 owner = (search->flags & SEARCH_KIND) == MINE && last != NO_RANK ? member_at(service, last) : 0;
	int certainty = recall_backend(service, owner);
	struct backend *known = certainty != GUESSED ? bpf_map_lookup_elem(&backends, &step->backend) : NULL;
	/* Caches send packets the old way for up to a second after a search has ended. */
	bool is_outdated = !search->queries && known && !same_mac(&known->mac, &step->asked);

	step->is_found = owner;
	set_kind(search, DELIVER);
	/* A new connection needs no search, even if a SYN flood has evicted it from its host. */
	if (owner || is_outdated || certainty == CERTAIN || service->members < 2 || search->queries >= MAX_QUERIES)
		return true;

	__u32 rank = next_candidate(service, hash_of(&step->key, service->affinity) % SLOTS, last);

	if (rank >= service->members)
		return true;
	step->backend = member_at(service, rank);
	search->queries++;
	search->rank = rank;
	search->table = service->backend_or_table;
	set_kind(search, QUERY);
	/* A scan of a large pool counts as several queries. */
	return take_rate(service->tenant, SHARED_SEARCHES, 1 + service->members / 256, 0);
}
