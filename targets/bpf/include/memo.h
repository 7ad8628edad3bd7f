/* SPDX-License-Identifier: MIT OR GPL-2.0-only */
/*
 * Each processor's copies of the rows that it read last. A lookup in a hash table takes several calls, and one in an
 * array takes none. The agent gives the tables a new edition after it has changed one, which voids all copies.
 */
#pragma once
#include "table.h"

#define MEMO_BITS 7

TABLE(editions, ARRAY, __u32, __u64, 1, 0);

/* It is never 0, which an unused copy has. */
static __always_inline __u64 edition(void)
{
	__u32 key = 0;
	__u64 *latest = bpf_map_lookup_elem(&editions, &key);

	return latest ? *latest + 1 : 1;
}

/* For a program that has changed a row. */
static __always_inline void void_copies(void)
{
	__u32 key = 0;
	__u64 *latest = bpf_map_lookup_elem(&editions, &key);

	if (latest)
		__sync_fetch_and_add(latest, 1);
}

static __always_inline __u32 slot_of(const __u32 *key, int words)
{
	__u32 hash = 0;

#pragma unroll
	for (int i = 0; i < words; i++)
		hash = (hash ^ key[i]) * 0x9e3779b1;
	return hash >> (32 - MEMO_BITS);
}

static __always_inline bool same_words(const __u32 *a, const __u32 *b, int words)
{
	__u32 difference = 0;

#pragma unroll
	for (int i = 0; i < words; i++)
		difference |= a[i] ^ b[i];
	return !difference;
}

/*
 * Defines `name(key)`, a lookup in `table` that gives a copy. The next call may overwrite that, so each stage has a
 * memo of its own. The edition is read before the row, so a copy is never taken for newer than it is.
 */
#define MEMO(name, table, key_type, value_type)                                                                 \
	struct name##_copy {                                                                                    \
		__u64 edition;                                                                                  \
		key_type key;                                                                                   \
		value_type value;                                                                               \
	};                                                                                                      \
	TABLE(name##_copies, PERCPU_ARRAY, __u32, struct name##_copy, 1 << MEMO_BITS, 0);                       \
	static __always_inline value_type *name(const key_type *key)                                            \
	{                                                                                                       \
		__u32 slot = slot_of((__u32 *)key, sizeof(*key) / 4);                                           \
		struct name##_copy *copy = bpf_map_lookup_elem(&name##_copies, &slot);                          \
		__u64 latest = edition();                                                                       \
		value_type *row;                                                                                \
                                                                                                                \
		if (!copy)                                                                                      \
			return NULL;                                                                            \
		if (copy->edition == latest && same_words((__u32 *)&copy->key, (__u32 *)key, sizeof(*key) / 4)) \
			return &copy->value;                                                                    \
		copy->edition = 0;                                                                              \
		copy->key = *key;                                                                               \
		if (!(row = bpf_map_lookup_elem(&table, &copy->key)))                                           \
			return NULL;                                                                            \
		copy->value = *row;                                                                             \
		copy->edition = latest;                                                                         \
		return &copy->value;                                                                            \
	}
