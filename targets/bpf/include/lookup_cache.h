/* SPDX-License-Identifier: MIT OR GPL-2.0-only */
/*
 * The lookup cache: per-CPU copies of the map entries that were read last. A lookup in a hash map takes several calls,
 * while one in an array takes none.
 *
 * A cached entry is valid only in the generation in which it was copied. The agent starts a new generation after it
 * changes a map, which invalidates every cache.
 */
#pragma once
#include "table.h"

/* Each cache has 2^CACHE_BITS slots, and is direct-mapped. */
#define CACHE_BITS 7

/* The cache generation, in the map's only entry. */
TABLE(editions, ARRAY, __u32, __u64, 1, 0);

/* The current generation. It is never 0, which marks an empty slot. */
static __always_inline __u64 cache_generation(void)
{
	__u32 key = 0;
	__u64 *latest = bpf_map_lookup_elem(&editions, &key);

	return latest ? *latest + 1 : 1;
}

/* Starts a new generation. A program calls it after changing a map entry that may be cached. */
static __always_inline void invalidate_caches(void)
{
	__u32 key = 0;
	__u64 *latest = bpf_map_lookup_elem(&editions, &key);

	if (latest)
		__sync_fetch_and_add(latest, 1);
}

/* The slot for a key that is `words` 32-bit words long. */
static __always_inline __u32 cache_slot(const __u32 *key, int words)
{
	__u32 hash = 0;

#pragma unroll
	for (int i = 0; i < words; i++)
		hash = (hash ^ key[i]) * 0x9e3779b1;
	return hash >> (32 - CACHE_BITS);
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
 * Defines `struct name_cache`, which must be in a per-CPU map, and `name(cache, generation, key)`, a cached lookup in
 * `table`. That returns a pointer into the cache, or NULL if there is no entry. The next call may overwrite that slot.
 * The generation must be read before the call, so that a stale copy never gets the new generation.
 */
#define LOOKUP_CACHE(name, table, key_type, value_type) LOOKUP_CACHE_OF_PART(name, table, key_type, value_type, value_type, )

/* The same for a cache that keeps only `part(row)` of each entry. */
#define LOOKUP_CACHE_OF_PART(name, table, key_type, row_type, value_type, part)                                        \
	struct name##_slot {                                                                                           \
		__u64 generation;                                                                                      \
		key_type key;                                                                                          \
		value_type value;                                                                                      \
	};                                                                                                             \
	struct name##_cache {                                                                                          \
		struct name##_slot slot[1 << CACHE_BITS];                                                              \
	};                                                                                                             \
	static __always_inline value_type *name(struct name##_cache *cache, __u64 generation, const key_type *key)     \
	{                                                                                                              \
		struct name##_slot *copy = &cache->slot[cache_slot((__u32 *)key, sizeof(*key) / 4)];                   \
		row_type *row;                                                                                         \
                                                                                                                       \
		if (copy->generation == generation && same_words((__u32 *)&copy->key, (__u32 *)key, sizeof(*key) / 4)) \
			return &copy->value;                                                                           \
		copy->generation = 0;                                                                                  \
		copy->key = *key;                                                                                      \
		if (!(row = bpf_map_lookup_elem(&table, &copy->key)))                                                  \
			return NULL;                                                                                   \
		copy->value = part(*row);                                                                              \
		copy->generation = generation;                                                                         \
		return &copy->value;                                                                                   \
	}
