/* SPDX-License-Identifier: MIT OR GPL-2.0-only */
/* Back-end selection. A tracked connection keeps its back end, and a new one gets one from the Maglev table. */
#pragma once
#include "bpf/include/packet.h"
#include "maps.h"
#include "shares/bpf/share.h"

/* How long a connection is tracked after its first packet, if no second one comes. */
#define OPENING_SECONDS 60
/*
 * How long one is tracked after the client's FIN or RST. With DSR only the client's packets are seen, and the back end
 * may still be sending.
 */
#define CLOSING_SECONDS 60
/* How long a first fragment's back end is kept for the later fragments. */
#define LB_FRAGMENT_SECONDS 30

/*
 * What a packet did to connection tracking. A connection is opened by its first packet. Its next packet
 * that is not a SYN confirms it and moves it to `connections`, unless that is refused for lack of room.
 */
enum ct_event { CT_UNCHANGED, CT_OPENED, CT_CONFIRMED, CT_REFUSED };

/* How sure a selection is that its back end has the connection. */
enum certainty {
	GUESSED,
	/* A tracked connection has it. That could be an earlier one with the same ports, whose end this balancer did not see. */
	TRACKED,
	CERTAIN
};

/* The result of back-end selection. */
struct selection {
	/* The back end's key in `backends`, or 0 if there is none. */
	__u64 backend;
	/* An `enum ct_event`. */
	__u32 event;
	/* Whether a service matched, even if it has no back end. */
	__u8 has_service;
	/* An `enum certainty`. */
	__u8 certainty;
	/* Whether the connection's next packets will get the same back end, and need change nothing this second. */
	__u8 is_settled;
	/* Whether a confirmed connection has been given a back end anew. */
	__u8 has_moved;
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

/*
 * The flow hash that picks a Maglev slot. All nodes and releases must agree on it, so it has no seed and must not
 * change.
 */
static __always_inline __u32 hash_of(const struct connection_key *key, enum affinity affinity)
{
	__u64 rest = affinity == BY_SOURCE ? 0 : key->protocol;

	if (affinity == BY_CONNECTION)
		rest |= (__u64)key->client_port << 32 | (__u64)key->vip_port << 16;
	return mix(mix(mix_ip(mix_ip(0, &key->vip), &key->client), rest), 0);
}

/*
 * Builds the connection key of a client's packet. With `is_reply`, `ip` goes from the VIP to the client, as a packet
 * that an ICMP error quotes does.
 */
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

/* The key of the service for the connection's VIP, protocol and port. */
static __always_inline struct service_key service_key_of(const struct connection_key *to)
{
	return (struct service_key){ .network = to->network, .vip = to->vip, .port = to->vip_port, .protocol = (__u8)to->protocol };
}

/*
 * The service for all ports of a key's protocol, or else the one for all protocols. It changes both keys: such a service
 * balances SCTP by its addresses alone.
 */
static __always_inline struct service *service_for_any_port(struct service_key *key, struct connection_key *connection)
{
	key->port = 0;
	if (key->protocol == IPPROTO_SCTP)
		connection->vip_port = connection->client_port = 0;

	struct service *service = bpf_map_lookup_elem(&services, key);

	key->protocol = 0;
	return service ?: bpf_map_lookup_elem(&services, key);
}

/* The service of a connection, or NULL. `scratch` is overwritten. */
static __always_inline struct service *find_service(struct connection_key *key, struct service_key *scratch)
{
	*scratch = service_key_of(key);

	struct service *service = has_listeners(key->protocol) ? bpf_map_lookup_elem(&services, scratch) : NULL;

	return service ?: service_for_any_port(scratch, key);
}

/* The back end that the service's Maglev table has for a connection, or 0. */
static __always_inline __u64 maglev_lookup(const struct service *service, const struct connection_key *key)
{
	__u32 bit = hash_of(key, service->affinity) % SLOTS * service->width;
	struct item_key item = { .owner = service->backend_or_table };

	if (service->width) {
		item.item = bit / 64 / CHUNK_WORDS;

		struct chunk *chunk = bpf_map_lookup_elem(&chunks, &item);
		__u64 word = bit / 64 % CHUNK_WORDS;

		KEEP_BOUNDS_CHECK(word);
		if (!chunk || word >= CHUNK_WORDS)
			return 0;
		item.item = chunk->word[word] >> bit % 64 & ((1u << service->width) - 1);
	}

	__u64 *backend = bpf_map_lookup_elem(&ranks, &item);

	return backend ? *backend : 0;
}

static __always_inline bool is_guess(const struct connection *connection)
{
	return connection->was_refused & IS_GUESS;
}

/*
 * Whether a tracked connection keeps its back end. One that is out of rotation keeps only the open connections that are
 * known to be its own: those of TCP and SCTP, and while it is draining all others too.
 */
static __always_inline bool keeps_backend(struct connection *known, const struct service *service, const struct datagram *ip,
					  __u8 protocol)
{
	if (opens_connection(ip) && (known->is_closing || is_guess(known)))
		return false;
	if (known->table == service->backend_or_table)
		return true;

	struct item_key key = { .owner = service->pool, .item = known->backend };
	__u32 *state = bpf_map_lookup_elem(&members, &key);

	if (state && *state == IN_ROTATION) {
		known->table = service->backend_or_table;
		return true;
	}
	return state && !is_guess(known) && !opens_connection(ip) &&
	       (*state == DRAINING || protocol == IPPROTO_TCP || protocol == IPPROTO_SCTP);
}

/* A hash of a connection's whole key. Its seed is random, so a client cannot choose a key that gets another's. */
static __always_inline __u64 fingerprint_of(const struct connection_key *key)
{
	__u64 rest = (__u64)key->protocol << 32 | (__u32)key->client_port << 16 | key->vip_port;
	__u32 last = SPARE_BUCKETS;
	__u64 *seed = bpf_map_lookup_elem(&spare_openings, &last);

	if (!seed)
		return 0;
	if (!*seed)
		__sync_val_compare_and_swap(seed, 0, (__u64)bpf_get_prandom_u32() << 32 | bpf_get_prandom_u32());
	return mix(mix(mix_ip(mix_ip(mix(*seed, key->network), &key->vip), &key->client), rest), 1);
}

/* The entry of a bucket of `spare_openings` that has a fingerprint, or else the one to replace. */
static __always_inline struct spare_opening *spare_in(struct spare_bucket *bucket, __u64 fingerprint)
{
	if (!bucket)
		return NULL;

	struct spare_opening *first = &bucket->way[0], *second = &bucket->way[1];

	if ((first->check ^ first->connection.backend) == fingerprint)
		return first;
	if ((second->check ^ second->connection.backend) == fingerprint)
		return second;
	/* Times are whole seconds, so in a flood they are often the same. */
	if (first->connection.expires == second->connection.expires)
		return bpf_get_prandom_u32() & 1 ? first : second;
	return first->connection.expires < second->connection.expires ? first : second;
}

/* Moves a connection to `connections`, where a SYN flood cannot evict it, if its network has room. */
static __always_inline enum ct_event confirm_connection(const struct connection_key *key, struct connection *opening, __u64 tenant)
{
	if (take_entry(tenant, SHARED_CONNECTIONS)) {
		if (!bpf_map_update_elem(&connections, key, opening, BPF_NOEXIST)) {
			bpf_map_delete_elem(&reserved_openings, key);
			return CT_CONFIRMED;
		}
		return_entry(tenant, SHARED_CONNECTIONS);
	}
	if (opening->was_refused & WAS_REFUSED)
		return CT_UNCHANGED;
	opening->was_refused |= WAS_REFUSED;
	count_refusal(tenant, SHARED_CONNECTIONS);
	return CT_REFUSED;
}

/*
 * Selects the back end for a packet of `service`. It updates connection tracking only if `tracks` is set. `owner` is 0, or
 * the back end that a search has found to have the connection.
 */
static __always_inline void select_backend(const struct service *service, const struct connection_key *key, const struct datagram *ip,
					   bool tracks, __u32 time, __u64 owner, struct selection *selection)
{
	selection->has_service = true;
	if (!service->pool) {
		selection->backend = service->backend_or_table;
		selection->is_settled = true;
		return;
	}

	__u64 fingerprint = fingerprint_of(key);
	__u32 index = fingerprint % SPARE_BUCKETS;
	struct spare_bucket *bucket = bpf_map_lookup_elem(&spare_openings, &index);

	/* This load is a prefetch: the bucket comes from memory while the lookup in `connections` waits for its own. */
	if (bucket)
		*(volatile __u64 *)bucket;

	struct connection *confirmed = bpf_map_lookup_elem(&connections, key);
	struct connection *known = confirmed ?: bpf_map_lookup_elem(&reserved_openings, key);
	struct spare_opening *spare = known ? NULL : spare_in(bucket, fingerprint), copy;

	/* Another connection may take the spare entry at any moment, so this works on a copy. */
	if (spare) {
		copy = *spare;
		asm volatile("" ::: "memory");
		known = (copy.check ^ copy.connection.backend) == fingerprint ? &copy.connection : NULL;
	}
	if (!owner && known && known->expires > time && keeps_backend(known, service, ip, key->protocol)) {
		selection->backend = known->backend;
		selection->certainty = is_guess(known) ? GUESSED : known->was_refused & IS_YOUNG && !known->is_closing ? CERTAIN : TRACKED;
		if (!tracks || opens_connection(ip))
			return;
		if (ip->tcp_flags & (TCP_FIN | TCP_RST))
			known->is_closing = true;

		__u32 expires = time + 1 + (known->is_closing ? CLOSING_SECONDS : service->idle_seconds);

		if (known->expires != expires) {
			known->expires = expires;
			if (confirmed || known->was_refused & WAS_REFUSED)
				known->was_refused &= ~IS_YOUNG;
		}
		/* A FIN or RST confirms nothing: the real owner of a spoofed source answers the back end with RST. */
		if (!confirmed && !known->is_closing)
			selection->event = confirm_connection(key, known, service->tenant);
		selection->is_settled = confirmed || selection->event == CT_CONFIRMED;
		if (spare)
			*spare = selection->event == CT_CONFIRMED ? (struct spare_opening){} : copy;
		return;
	}
	/* With no member in rotation, the table leads to one that is not. Its host starts the search for the right one. */
	selection->backend = owner ?: service->flags & HAS_ROTATION || is_midstream(ip) ? maglev_lookup(service, key) : 0;
	selection->has_moved = confirmed != NULL;
	if (!selection->backend || !tracks)
		return;

	copy.check = fingerprint ^ selection->backend;
	copy.connection = (struct connection){
		.backend = selection->backend,
		.table = owner ? 0 : service->backend_or_table,
		.expires = time + OPENING_SECONDS,
		.was_refused = owner ? 0 : is_midstream(ip) ? IS_GUESS : opens_connection(ip) ? IS_YOUNG : 0,
	};
	if (known && !spare)
		*known = copy.connection;
	else if (!known && take_rate(service->tenant, SHARED_OPENINGS, 1, 0))
		bpf_map_update_elem(&reserved_openings, key, &copy.connection, BPF_ANY);
	else if (spare)
		*spare = copy;
	selection->event = CT_OPENED;
}

/*
 * Fragment tracking. It saves a first fragment's back end, and looks that up for later fragments, which have no ports.
 */
static __always_inline void track_fragment(__u64 network, const struct datagram *ip, struct selection *selection)
{
	struct lb_fragment_key key = {
		.network = network,
		.vip = ip->destination,
		.client = ip->source,
		.id = ip->fragment_id,
		.protocol = fragment_protocol(ip),
	};
	struct lb_fragment first = { .backend = selection->backend, .expires = now() + LB_FRAGMENT_SECONDS }, *found;

	if (ip->frag == FIRST_FRAGMENT) {
		struct backend *backend = bpf_map_lookup_elem(&backends, &first.backend);

		if (backend)
			LRU_UPDATE(pieces, &key, &first, backend->tenant, SHARED_FRAGMENTS);
		else
			LRU_DELETE(pieces, &key);
	} else if ((found = LRU_LOOKUP(pieces, &key)) && found->expires > now()) {
		*selection = (struct selection){ .backend = found->backend, .has_service = found->backend != 0 };
	}
}
