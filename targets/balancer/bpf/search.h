/* SPDX-License-Identifier: MIT OR GPL-2.0-only */
/*
 * The second chance: a search for the back end that has a connection which the balancer does not know.
 *
 * A host that gets a mid-stream packet, and has no flow for it, returns it to the balancer. That offers it to the
 * pool's members in turn, and tracks the connection once a host says that it has it. Neither side keeps any state for a
 * search: all of it travels with the packet, in the source MAC of the frame inside the tunnel.
 */
#pragma once
#include "select_backend.h"

/* The most back ends that one search asks. */
#define MAX_QUERIES 64

/* The bits of `search.flags` that mark a search. They make the MAC a multicast one, which no guest can send from. */
#define SEARCH_MARK 0x83
#define SEARCH_MARK_MASK 0xe3
/* A MUX has begun the search, and not the client's host. */
#define BY_MUX 0x10
#define SEARCH_KIND 0x0c

enum search_kind {
	/* To a host: return this, and say whether the NIC has its connection. */
	QUERY = 0x0,
	/* To a host: deliver this in any case. */
	DELIVER = 0x4,
	/* To the balancer. */
	NOT_MINE = 0x8,
	MINE = 0xc
};

/* The source MAC of a frame in a search. */
union search {
	struct mac mac;
	struct {
		__u8 flags;
		__u8 queries;
		/* The member that was asked last, and the low bits of the table in which it has that rank. */
		__u16 rank;
		__u16 table;
	};
};

#define NO_RANK 0xffff

static __always_inline __u8 search_flags(const struct mac *source)
{
	return ((const union search *)source)->flags;
}

static __always_inline bool is_search(const struct mac *source)
{
	return (search_flags(source) & SEARCH_MARK_MASK) == SEARCH_MARK;
}

static __always_inline bool is_query(const struct mac *source)
{
	return (search_flags(source) & (SEARCH_MARK_MASK | SEARCH_KIND)) == (SEARCH_MARK | QUERY);
}

static __always_inline bool is_answer(const struct mac *source)
{
	return is_search(source) && search_flags(source) & NOT_MINE;
}

/* Whether a frame is a host's answer to a MUX. */
static __always_inline bool is_returned(struct __sk_buff *skb)
{
	struct mac source;

	return !bpf_skb_load_bytes(skb, offsetof(struct ethernet, source), &source, sizeof(source)) && is_answer(&source) &&
	       search_flags(&source) & BY_MUX;
}

static __always_inline void set_kind(union search *search, enum search_kind kind)
{
	search->flags = (search->flags & ~SEARCH_KIND) | kind;
}

/* The state of a scan for the next candidate, which has the lowest order above that of the last. */
struct candidate_scan {
	__u64 table;
	__u64 slot;
	__u64 last;
	__u64 best;
};

/*
 * A candidate's place in the order of a search, with its rank in the low bits. The earlier a slot comes in a member's
 * permutation, the likelier it is that the member had that slot in a former table. Lost hosts come last.
 */
static __always_inline __u64 order_of(__u64 candidate, __u64 slot, __u64 rank)
{
	__u64 position = (slot + SLOTS - (__u16)candidate) * (__u16)(candidate >> 16) % SLOTS;

	return ((candidate >> 32 & 0xffff) + 1) << 32 | position << 16 | rank;
}

static __always_inline struct chunk *candidates_at(__u64 table, __u64 index)
{
	return bpf_map_lookup_elem(&chunks, &(struct item_key){ .owner = table, .item = FIRST_CANDIDATES + index });
}

/* Scans one chunk of candidates. It is a bpf_loop callback, so 1 ends the loop. */
static long scan_candidates(__u32 index, struct candidate_scan *scan)
{
	struct chunk *chunk = candidates_at(scan->table, index);

	for (int i = 0; chunk && i < CHUNK_WORDS; i++) {
		/* This wraps for those that have had their turn. The minimum is taken with no branch, for the verifier. */
		__u64 distance = (order_of(chunk->word[i], scan->slot, index * CHUNK_WORDS + i) - scan->last - 1) & (~0ull >> 2);
		__s64 gain = distance - scan->best;

		KEEP_BOUNDS_CHECK(gain);
		scan->best += gain & gain >> 63;
	}
	return !chunk;
}

/* The rank of the member to ask after `last`, or with NO_RANK the first. It is no member's if all have been asked. */
__noinline int next_candidate(const struct service *service, __u32 slot, __u32 last)
{
	if (!service || service->members <= FEW_MEMBERS)
		return last == NO_RANK ? 0 : last + 1;

	const __u64 none = 1ull << 60;
	struct candidate_scan scan = { .table = service->backend_or_table, .slot = slot, .best = none };
	struct chunk *chunk = last == NO_RANK ? NULL : candidates_at(scan.table, last / CHUNK_WORDS);
	__u64 word = last % CHUNK_WORDS;

	KEEP_BOUNDS_CHECK(word);
	if (chunk && word < CHUNK_WORDS)
		scan.last = order_of(chunk->word[word], slot, last);
	bpf_loop(service->members / CHUNK_WORDS + 1, scan_candidates, &scan, 0);
	KEEP_BOUNDS_CHECK(scan.best);
	return scan.best == none ? NO_RANK : (__u16)(scan.last + 1 + scan.best);
}

/* One step of a search, at the balancer. */
struct search_step {
	struct connection_key key;
	/* The MACs of the answer. `continue_search` turns the second into that of the next frame. */
	struct mac asked;
	union search search;
	/* Whether the answer has ended the search with success. */
	bool is_found;
	/* Where the next frame goes, or 0 if there is no back end. */
	__u64 backend;
};
