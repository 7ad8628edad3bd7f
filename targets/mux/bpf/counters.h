/* SPDX-License-Identifier: MIT OR GPL-2.0-only */
/*
 * The MUX's counters, of each VIP and of each address family. A copy of every VIP's counters for each CPU would take too
 * much memory on a large machine, and one copy for all would slow the CPUs down. So the busiest are in a few shards.
 */
#pragma once
#include "bpf/include/add_counts.h"
#include "drops/bpf/report.h"
#include "pkt_meta.h"

ADD_COUNTS(vips)
ADD_COUNTS(totals)

static __always_inline struct vip_shard *shard_of(const struct config *config, __u32 slot, __u32 shard)
{
	__u32 index = (slot / SHARD_BLOCK * config->shards + shard) * SHARD_BLOCK + slot % SHARD_BLOCK;

	return bpf_map_lookup_elem(&vip_shards, &index);
}

static __always_inline struct traffic *totals_of(const struct datagram *ip)
{
	__u32 family = ip->is_ipv6;

	return bpf_map_lookup_elem(&totals, &family);
}

/* Counts a packet for a VIP, and the connection that it `opens`. */
static __always_inline void count_packet(const struct config *config, __u32 slot, const struct datagram *ip, __u32 length, bool opens)
{
	struct vip_shard *shard = shard_of(config, slot, bpf_get_smp_processor_id() & (config->shards - 1));
	struct traffic *family = totals_of(ip);

	if (!shard || !family)
		return;
	__sync_fetch_and_add(&shard->packets, 1);
	__sync_fetch_and_add(&shard->bytes, length);
	family->packets++;
	family->bytes += length;
	if (is_syn(ip)) {
		__sync_fetch_and_add(&shard->syn, 1);
		family->syn++;
	}
	if (opens) {
		__sync_fetch_and_add(&shard->opened, 1);
		family->opened++;
	}
}

/* Adds one to a counter that has no shards. `datagram` must have the VIP as its destination. */
#define COUNT_RARE(datagram, field)                                           \
	do {                                                                  \
		struct ip key = (datagram)->destination;                      \
		struct vip *vip = bpf_map_lookup_elem(&vips, &key);           \
		struct traffic *family = totals_of(datagram);                 \
                                                                              \
		if (vip && family) {                                          \
			__sync_fetch_and_add(&vip->field, 1);                 \
			family->field++;                                      \
		}                                                             \
	} while (0)

/* Counts a drop by its reason, and reports it to the drop monitor. */
__noinline int count_drop(const struct datagram *ip, __u64 drop)
{
	KEEP_BOUNDS_CHECK(drop);
	if (!ip || drop >= DROP_SLOTS)
		return 0;
	COUNT_RARE(ip, drops[drop]);
	return report_drop(ip, 0, drop, true);
}

/* Moves a VIP's counts out of its shards. It has the signature of a bpf_for_each_map_elem callback. */
static long fold_vip(void *map, struct ip *key, struct vip *vip, void *unused)
{
	struct config *config = get_config();

	for (__u32 i = 0; config && i < MAX_SHARDS && i < config->shards; i++) {
		struct vip_shard *shard = shard_of(config, vip->slot, i);

		if (!shard || !(shard->packets | shard->bytes | shard->syn | shard->opened))
			continue;
		__sync_fetch_and_add(&vip->packets, __sync_lock_test_and_set(&shard->packets, 0));
		__sync_fetch_and_add(&vip->bytes, __sync_lock_test_and_set(&shard->bytes, 0));
		__sync_fetch_and_add(&vip->syn, __sync_lock_test_and_set(&shard->syn, 0));
		__sync_fetch_and_add(&vip->opened, __sync_lock_test_and_set(&shard->opened, 0));
	}
	return 0;
}

/*
 * Brings the counters in `vips` up to date. It is never attached. The agent test-runs it before it reads them, on a
 * frame whose payload is one VIP, or is empty for all.
 */
SEC("classifier")
int fold_counts(struct __sk_buff *skb)
{
	struct ip key;
	struct vip *vip;

	if (bpf_skb_load_bytes(skb, ETH_HLEN, &key, sizeof(key)))
		bpf_for_each_map_elem(&vips, fold_vip, NULL, 0);
	else if ((vip = bpf_map_lookup_elem(&vips, &key)))
		fold_vip(NULL, &key, vip, NULL);
	return 0;
}
