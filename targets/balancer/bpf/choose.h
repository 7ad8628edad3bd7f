/* SPDX-License-Identifier: MIT OR GPL-2.0-only */
/* Chooses a packet's back end: the one that its connection has, or else the Maglev table's. */
#pragma once
#include "bpf/include/packet.h"
#include "maps.h"
#include "shares/bpf/share.h"

#define OPENING_SECONDS 60
/* Only the client's side is seen, so after its FIN the back end may still be sending. */
#define CLOSING_SECONDS 60
#define PIECE_SECONDS 30

/* What a packet did to the flow table. */
enum news { NO_NEWS, OPENED, HELD, NOT_HELD };

struct choice {
	/* 0 if there is none. */
	__u64 backend;
	__u32 news;
	__u32 has_service;
};

static __always_inline __u64 mix(__u64 hash, __u64 word)
{
	hash = (hash ^ word) * 0x9e3779b97f4a7c15;
	return hash ^ hash >> 32;
}

static __always_inline __u64 mix_ip(__u64 hash, const struct ip *ip)
{
	hash = mix(hash, (__u64)ip->word[0] << 32 | ip->word[1]);
	return mix(hash, (__u64)ip->word[2] << 32 | ip->word[3]);
}

/* Every node and every release must agree on this, so it has no secret and must not change. */
static __always_inline __u32 hash_of(const struct connection_key *key, enum affinity affinity)
{
	__u64 rest = affinity == BY_SOURCE ? 0 : key->protocol;

	if (affinity == BY_CONNECTION)
		rest |= (__u64)key->client_port << 32 | (__u64)key->vip_port << 16;
	return mix(mix(mix_ip(mix_ip(0, &key->vip), &key->client), rest), 0);
}

/* The key of a client's packet, or with `is_reply` of the packet that an error quotes. */
static __always_inline void connection_key_of(struct connection_key *key, __u64 network, const struct datagram *ip,
					      bool is_reply)
{
	key->network = network;
	key->protocol = ip->protocol;
	key->vip = is_reply ? ip->source : ip->destination;
	key->client = is_reply ? ip->destination : ip->source;
	key->vip_port = is_reply ? ip->source_port : ip->destination_port;
	key->client_port = is_reply ? ip->destination_port : ip->source_port;
}

static __always_inline struct service *find_service(const struct connection_key *to, __u8 protocol)
{
	struct service_key key = { .network = to->network, .vip = to->vip, .protocol = protocol };

	return bpf_map_lookup_elem(&services, &key);
}

static __always_inline struct service *service_for_port(const struct connection_key *to)
{
	struct service_key key = { .network = to->network, .vip = to->vip, .port = to->vip_port, .protocol = (__u8)to->protocol };

	return has_ports(to->protocol) ? port_service(&key) : NULL;
}

static __always_inline struct service *service_for_any_port(const struct connection_key *to)
{
	return find_service(to, to->protocol) ?: find_service(to, 0);
}

static __always_inline __u64 by_hash(const struct service *service, const struct connection_key *key)
{
	__u32 bit = hash_of(key, service->affinity) % SLOTS * service->width;
	struct item_key at = { .owner = service->backend_or_table };

	if (service->width) {
		at.item = bit / 64 / CHUNK_WORDS;

		struct chunk *chunk = bpf_map_lookup_elem(&chunks, &at);
		__u64 word = bit / 64 % CHUNK_WORDS;

		KEEP_BOUNDS_CHECK(word);
		if (!chunk || word >= CHUNK_WORDS)
			return 0;
		at.item = chunk->word[word] >> bit % 64 & ((1u << service->width) - 1);
	}

	__u64 *backend = bpf_map_lookup_elem(&ranks, &at);

	return backend ? *backend : 0;
}

/* Whether a known connection keeps its back end. Out of rotation, that keeps only its open TCP connections. */
static __always_inline bool stays(struct connection *known, const struct service *service, const struct datagram *ip,
				  bool is_tcp)
{
	if (is_syn(ip) && known->is_closing)
		return false;
	if (known->table == service->backend_or_table)
		return true;

	struct item_key key = { .owner = service->pool, .item = known->backend };
	__u32 *in_rotation = bpf_map_lookup_elem(&members, &key);

	if (in_rotation && *in_rotation)
		known->table = service->backend_or_table;
	return in_rotation && (*in_rotation || (is_tcp && !is_syn(ip)));
}

/* Moves a connection out of the reach of floods, if its network has room. */
static __always_inline enum news hold(const struct connection_key *key, struct connection *opening, __u64 tenant)
{
	if (take_entry(tenant, SHARED_CONNECTIONS)) {
		if (!bpf_map_update_elem(&connections, key, opening, BPF_NOEXIST)) {
			FORGET(openings, key);
			return HELD;
		}
		return_entry(tenant, SHARED_CONNECTIONS);
	}
	if (opening->was_refused)
		return NO_NEWS;
	opening->was_refused = true;
	count_refusal(tenant, SHARED_CONNECTIONS);
	return NOT_HELD;
}

/* Unless it `remembers`, this only looks. */
static __always_inline void choose(const struct service *service, const struct connection_key *key,
				   const struct datagram *ip, bool remembers, __u32 time, struct choice *choice)
{
	choice->has_service = true;
	if (!service->pool) {
		choice->backend = service->backend_or_table;
		return;
	}

	struct connection *held = bpf_map_lookup_elem(&connections, key);
	struct connection *known = held ?: RECALL(openings, key);

	if (known && known->expires > time && stays(known, service, ip, key->protocol == IPPROTO_TCP)) {
		choice->backend = known->backend;
		if (!remembers || is_syn(ip))
			return;
		if (ip->tcp_flags & (TCP_FIN | TCP_RST))
			known->is_closing = true;

		__u32 expires = time + 1 + (known->is_closing ? CLOSING_SECONDS : service->idle_seconds);

		if (known->expires != expires)
			known->expires = expires;
		/* The owner of a forged source answers the back end with a reset, which proves nothing. */
		if (!held && !known->is_closing)
			choice->news = hold(key, known, service->tenant);
		return;
	}
	choice->backend = by_hash(service, key);
	if (!choice->backend || !remembers)
		return;

	struct connection fresh = {
		.backend = choice->backend,
		.table = service->backend_or_table,
		.expires = time + OPENING_SECONDS,
	};

	if (known)
		*known = fresh;
	else
		INSERT(openings, key, &fresh, service->tenant, SHARED_OPENINGS);
	choice->news = OPENED;
}

/* Notes where a first fragment goes, or finds that out for a later one, which has no ports. */
static __always_inline void follow_fragment(__u64 network, const struct datagram *ip, struct choice *choice)
{
	struct piece_key key = {
		.network = network,
		.vip = ip->destination,
		.client = ip->source,
		.id = ip->fragment_id,
		.protocol = fragment_protocol(ip),
	};
	struct piece first = { .backend = choice->backend, .expires = now() + PIECE_SECONDS }, *found;

	if (ip->part == FIRST_FRAGMENT) {
		struct backend *backend = bpf_map_lookup_elem(&backends, &first.backend);

		if (backend)
			REMEMBER(pieces, &key, &first, backend->tenant, SHARED_FRAGMENTS);
		else
			FORGET(pieces, &key);
	} else if ((found = RECALL(pieces, &key)) && found->expires > now()) {
		*choice = (struct choice){ .backend = found->backend, .has_service = found->backend != 0 };
	}
}
