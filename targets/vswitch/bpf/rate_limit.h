/* SPDX-License-Identifier: MIT OR GPL-2.0-only */
/* How often a NIC may do what costs others: broadcast, ask the agent, or leave a record. */
#pragma once
#include "maps.h"

static __always_inline __u32 period_of(__u64 kind)
{
	return bpf_ktime_get_coarse_ns() / (kind == RATE_DNS ? SECOND / 10 : SECOND);
}

/* Whether the NIC can do this so many `times` more, and stay within its `limit` for the present period. */
__noinline int within_rate(__u64 nic, __u64 kind, __u32 limit, __u32 times)
{
	struct budget *budget = bpf_map_lookup_elem(&budgets, &nic);

	KEEP_BOUNDS_CHECK(kind);
	if (!budget || kind >= RATE_KINDS)
		return false;

	struct rate_window *rate_window = &budget->of[kind];
	__u32 period = period_of(kind);

	if (rate_window->period != period) {
		rate_window->period = period;
		rate_window->used = 0;
	}
	return rate_window->used + times <= limit && __sync_fetch_and_add(&rate_window->used, times) + times <= limit;
}
