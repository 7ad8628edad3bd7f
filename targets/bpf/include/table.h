/* SPDX-License-Identifier: MIT OR GPL-2.0-only */
/*
 * Macros that declare maps, and the datapath's clock. The build reads the TABLE and RING lines of each maps.h, to
 * generate Rust constants with the same names and types.
 */
#pragma once
#include <linux/bpf.h>
#include <stdbool.h>
#include <stddef.h>

#include <bpf/bpf_endian.h>
#include <bpf/bpf_helpers.h>

#include "types.h"

/* Declares a map. `kind` is a map type without BPF_MAP_TYPE_. */
#define TABLE(name, kind, key_type, value_type, entries, flags) \
	struct {                                                \
		__uint(type, BPF_MAP_TYPE_##kind);              \
		__type(key, key_type);                          \
		__type(value, value_type);                      \
		__uint(max_entries, entries);                   \
		__uint(map_flags, flags);                       \
	} name SEC(".maps")

/* Declares a ring buffer that carries `item_type` to the agent. */
#define RING(name, item_type, bytes)                \
	struct {                                    \
		__uint(type, BPF_MAP_TYPE_RINGBUF); \
		__uint(max_entries, bytes);         \
	} name SEC(".maps")

/* A compiler barrier for one value. It stops clang from removing a bounds check that the verifier needs to see. */
#define KEEP_BOUNDS_CHECK(value) asm volatile("" : "+r"(value))

#define SECOND 1000000000ull

/* The current time in seconds since boot, which is the unit of the `expires` fields in the maps. */
static __always_inline __u32 now(void)
{
	return bpf_ktime_get_coarse_ns() / SECOND;
}
