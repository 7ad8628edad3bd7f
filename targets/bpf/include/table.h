/* SPDX-License-Identifier: MIT OR GPL-2.0-only */
/* Declares a pinned map. The build reads the TABLE and RING lines of a maps.h to give Rust the same names and types. */
#pragma once
#include <linux/bpf.h>
#include <stdbool.h>
#include <stddef.h>

#include <bpf/bpf_endian.h>
#include <bpf/bpf_helpers.h>

#include "types.h"

#define TABLE(name, kind, key_type, value_type, entries, flags) \
	struct {                                                \
		__uint(type, BPF_MAP_TYPE_##kind);              \
		__type(key, key_type);                          \
		__type(value, value_type);                      \
		__uint(max_entries, entries);                   \
		__uint(map_flags, flags);                       \
	} name SEC(".maps")

/* A queue of `item_type` for the agent. */
#define RING(name, item_type, bytes)                \
	struct {                                    \
		__uint(type, BPF_MAP_TYPE_RINGBUF); \
		__uint(max_entries, bytes);         \
	} name SEC(".maps")

/* Makes the compiler forget what it knows of a value, so that the verifier sees the next test of it. */
#define KEEP_BOUNDS_CHECK(value) asm volatile("" : "+r"(value))

#define SECOND 1000000000ull

/* The time in the maps: seconds since boot. */
static __always_inline __u32 now(void)
{
	return bpf_ktime_get_coarse_ns() / SECOND;
}
