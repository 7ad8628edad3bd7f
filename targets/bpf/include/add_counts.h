/* SPDX-License-Identifier: MIT OR GPL-2.0-only */
/*
 * Programs that add the previous build's counters to this build's during an upgrade. It takes a program, because an
 * addition from user space would race with the datapath's own.
 */
#pragma once

#include <linux/if_ether.h>

#include "table.h"

/*
 * Defines the program `add_to_MAP`, which adds 64-bit counters to one entry of `map`. It is never attached. The agent
 * test-runs it on a frame whose payload is the key, then the value to add.
 */
#define ADD_COUNTS(map)                                                                                               \
	SEC("classifier")                                                                                             \
	int add_to_##map(struct __sk_buff *skb)                                                                       \
	{                                                                                                             \
		typeof(*map.key) key;                                                                                 \
		__u64 *sum, more;                                                                                     \
                                                                                                                      \
		if (bpf_skb_load_bytes(skb, ETH_HLEN, &key, sizeof(key)) ||                                           \
		    !(sum = bpf_map_lookup_elem(&map, &key)))                                                         \
			return 0;                                                                                     \
		for (__u64 i = 0; i < sizeof(*map.value) / sizeof(more); i++)                                         \
			if (!bpf_skb_load_bytes(skb, ETH_HLEN + sizeof(key) + i * sizeof(more), &more, sizeof(more))) \
				__sync_fetch_and_add(&sum[i], more);                                                  \
		return 0;                                                                                             \
	}
