/* SPDX-License-Identifier: MIT OR GPL-2.0-only */
/*
 * Per-network limits, which keep one tenant from filling a table or a queue. `Limits::admits` in src/limits.rs applies
 * the same rule in the agent. A network that has no entry in `shares` is neither limited nor counted.
 */
#pragma once
#include "maps.h"

/* A network's share of one table, and the node's totals for that table. */
struct account {
	struct share *own;
	struct share *all;
};

static __always_inline bool find_account(struct account *account, __u64 network, __u64 table)
{
	__u64 key = network;
	struct shares *own = network ? bpf_map_lookup_elem(&shares, &key) : NULL, *all;

	key = 0;
	KEEP_BOUNDS_CHECK(table);
	if (!own || table >= SHARED_TABLES || !(all = bpf_map_lookup_elem(&shares, &key)))
		return false;
	*account = (struct account){ &own->of[table], &all->of[table] };
	return true;
}

/* Whether the network may use one more. `total` is what all networks use together. */
static __always_inline bool admits(const struct account *account, __s64 total)
{
	__s64 used = account->own->used;

	return used < account->own->quota && (used < account->own->guaranteed || total < account->all->guaranteed);
}

static __always_inline void charge(const struct account *account, __s64 amount)
{
	__sync_fetch_and_add(&account->own->used, amount);
	__sync_fetch_and_add(&account->all->used, amount);
}

/* Charges one entry of a table to a network. Returns false, and charges nothing, if the network is at its limit. */
__noinline int take_entry(__u64 network, __u64 table)
{
	struct account account;

	if (!find_account(&account, network, table))
		return true;
	if (!admits(&account, account.all->used))
		return false;
	charge(&account, 1);
	return true;
}

/* Undoes `take_entry`. */
static __always_inline void return_entry(__u64 network, enum shared table)
{
	struct account account;

	if (find_account(&account, network, table))
		charge(&account, -1);
}

__noinline int count_refusal(__u64 network, __u64 table)
{
	struct account account;

	if (find_account(&account, network, table))
		__sync_fetch_and_add(&account.own->refused, 1);
	return 0;
}

static __always_inline void begin_period(struct share *share, __u32 period)
{
	if (share->period != period) {
		share->period = period;
		share->used = 0;
	}
}

/*
 * Charges `amount` queue items or LRU insertions to a network's rate. Returns false if it is at its limit for this
 * period. `waiting` is the number of items that are still queued from earlier periods. The lengths of the periods must
 * agree with `Shared::period`.
 */
__noinline int take_rate(__u64 network, __u64 table, __u32 amount, __u32 waiting)
{
	__u64 length = table == SHARED_RECORDS || table == SHARED_SIGHTINGS ? SECOND : SECOND / 10;
	__u32 period = bpf_ktime_get_coarse_ns() / length;
	struct account account;

	if (!find_account(&account, network, table))
		return true;
	begin_period(account.own, period);
	begin_period(account.all, period);
	if (!admits(&account, account.all->used > waiting ? account.all->used : waiting)) {
		__sync_fetch_and_add(&account.own->refused, amount);
		return false;
	}
	charge(&account, amount);
	return true;
}

/* The number of items in a ring buffer. Each has a header of 8 bytes. */
#define WAITING_IN(ring, type) (bpf_ringbuf_query(&ring, BPF_RB_AVAIL_DATA) / (sizeof(type) + 8))

/*
 * Access to an LRU map that tenants share. An LRU map evicts its oldest entry, whichever tenant has it. So each is
 * paired with a `reserved_` map, which takes only each network's guaranteed rate of new entries. The excess goes to the
 * plain map, and a flood churns only that one.
 */
#define LRU_LOOKUP(map, key) (bpf_map_lookup_elem(&reserved_##map, key) ?: bpf_map_lookup_elem(&map, key))

/* Inserts a key that is known to be absent. */
#define LRU_INSERT(map, key, value, network, table)                                                    \
	(take_rate(network, table, 1, 0) ? bpf_map_update_elem(&reserved_##map, key, value, BPF_ANY) : \
					   bpf_map_update_elem(&map, key, value, BPF_ANY))

/* Inserts or replaces a key. */
#define LRU_UPDATE(map, key, value, network, table)                                                              \
	(bpf_map_lookup_elem(&reserved_##map, key) ? bpf_map_update_elem(&reserved_##map, key, value, BPF_ANY) : \
						     LRU_INSERT(map, key, value, network, table))

#define LRU_DELETE(map, key) (bpf_map_delete_elem(&reserved_##map, key), bpf_map_delete_elem(&map, key))
