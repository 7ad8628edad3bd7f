/* SPDX-License-Identifier: MIT OR GPL-2.0-only */
/* How often a NIC may do what costs others: broadcast, ask the agent, or leave a record. */
#pragma once
#include "maps.h"

static __always_inline __u32 period_of(__u64 kind)
{
	return bpf_ktime_get_coarse_ns() / (kind == TO_QUERY ? SECOND / 10 : SECOND);
}

/* Whether the NIC can do this so many `times` more, and stay within its `limit` for the present period. */
__noinline int spend(__u64 nic, __u64 kind, __u32 limit, __u32 times)
{
	struct budget *budget = bpf_map_lookup_elem(&budgets, &nic);

	KEEP_BOUNDS_CHECK(kind);
	if (!budget || kind >= ALLOWANCES)
		return false;

	struct allowance *allowance = &budget->of[kind];
	__u32 period = period_of(kind);

	if (allowance->period != period) {
		allowance->period = period;
		allowance->used = 0;
	}
	return allowance->used + times <= limit && __sync_fetch_and_add(&allowance->used, times) + times <= limit;
}
