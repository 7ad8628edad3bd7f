/* SPDX-License-Identifier: MIT OR GPL-2.0-only */
/* Per-NIC rate limits on what costs other tenants: broadcasts, DHCP requests, DNS queries and flow logs. */
#pragma once
#include "maps.h"

/* The number of the current period. A period is a tenth of a second for DNS, and otherwise a second. */
static __always_inline __u32 period_of(__u64 kind)
{
	return bpf_ktime_get_coarse_ns() / (kind == RATE_DNS ? SECOND / 10 : SECOND);
}

/* Counts `times` events of one `kind` for a NIC. Returns false if that exceeds its `limit` for the current period. */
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
