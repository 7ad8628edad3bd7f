/* SPDX-License-Identifier: MIT OR GPL-2.0-only */
/* Takes over another build's counts. From outside the kernel, an addition would race with the programs' own. */
#pragma once

#include <linux/if_ether.h>

#include "table.h"

/* Defines `absorb_MAP`, which is never attached. The agent runs it on a frame whose payload is a key and a value. */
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
