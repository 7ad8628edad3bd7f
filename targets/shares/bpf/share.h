/* SPDX-License-Identifier: MIT OR GPL-2.0-only */
/*
 * Keeps one network from taking all of a table or a queue. `Limits::admits` in src/limits.rs is the same rule.
 * A network that has no entry in `shares` is neither limited nor counted.
 */
#pragma once
#include "maps.h"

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

/* `total` is what all networks use. */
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

/* Counts one more entry of a table, if the network may have it. */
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
 * Counts `amount` items of a queue or insertions into an LRU table, if the network may have them in this period.
 * `waiting` is how many items the queue holds from earlier periods. `Shared::period` has the same lengths.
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

/* The items in a ring, each of which has a header of 8 bytes. */
#define WAITING_IN(ring, type) (bpf_ringbuf_query(&ring, BPF_RB_AVAIL_DATA) / (sizeof(type) + 8))

/*
 * An LRU map forgets its oldest entry, whoever's that is. So each has a twin with `reserved_` before its name, which
 * takes only as many new entries in a period as each network is guaranteed. A flood churns the other alone.
 */
#define LRU_LOOKUP(map, key) (bpf_map_lookup_elem(&reserved_##map, key) ?: bpf_map_lookup_elem(&map, key))

#define LRU_INSERT(map, key, value, network, table)                                                    \
	(take_rate(network, table, 1, 0) ? bpf_map_update_elem(&reserved_##map, key, value, BPF_ANY) : \
					   bpf_map_update_elem(&map, key, value, BPF_ANY))

/* The same for a key that may be there already. */
#define LRU_UPDATE(map, key, value, network, table)                                                              \
	(bpf_map_lookup_elem(&reserved_##map, key) ? bpf_map_update_elem(&reserved_##map, key, value, BPF_ANY) : \
						     LRU_INSERT(map, key, value, network, table))

#define LRU_DELETE(map, key) (bpf_map_delete_elem(&reserved_##map, key), bpf_map_delete_elem(&map, key))
