/* SPDX-License-Identifier: MIT OR GPL-2.0-only */
/*
 * Capacity and garbage collection for the flow table. An expired flow is treated as absent at once, and is deleted
 * later: the agent passes its key to the `expire` program. While the agent is down, the datapath sweeps a full table
 * itself.
 *
 * The table is not an LRU map, as a flood would then evict established connections. It has no timer per flow, as that
 * needs an allocation that Linux 6.18 often refuses in a burst.
 */
#pragma once
#include "flow.h"

/* After this many seconds without a sweep, the agent is assumed to be down. */
#define SWEEP_OVERDUE 30

/* The time of the last sweep for expired flows. */
static __u64 last_sweep;

/* A NIC's entry in `usage`, which is created if it is missing. */
static __always_inline struct usage *usage_of(__u64 nic)
{
	struct usage *used = bpf_map_lookup_elem(&usage, &nic), none = {};

	if (used)
		return used;
	bpf_map_update_elem(&usage, &nic, &none, BPF_NOEXIST);
	return bpf_map_lookup_elem(&usage, &nic);
}

/* Takes a deleted flow off the counts of its NIC, its network and the node. */
static __always_inline void release_entry(__u64 nic)
{
	__u64 node = NODE;
	struct usage *mine = bpf_map_lookup_elem(&usage, &nic), *all = bpf_map_lookup_elem(&usage, &node);

	if (mine)
		__sync_fetch_and_add(&mine->entries, -1);
	if (all)
		__sync_fetch_and_add(&all->entries, -1);
	return_entry(tenant_of(nic), SHARED_FLOWS);
}

/*
 * Deletes a flow that expires no later than `until`, with its binding. It has the signature of a bpf_for_each_map_elem
 * callback.
 */
static long expire_flow(void *map, struct flow_key *key, struct flow *flow, __u32 *until)
{
	struct pkt_meta *meta = flow->expires <= *until ? get_pkt_meta() : NULL;
	__u64 nic = key->nic;

	if (!meta)
		return 0;
	release_binding(key, flow, &meta->other);
	if (!bpf_map_delete_elem(&flows, key))
		release_entry(nic);
	return 0;
}

/*
 * Deletes all expired flows if the agent has not done so for too long. This is a last resort, because the walk holds up
 * one CPU.
 */
__noinline int sweep_if_overdue(__u32 time)
{
	__u64 then = last_sweep;

	if (then + SWEEP_OVERDUE < time && __sync_val_compare_and_swap(&last_sweep, then, time) == then)
		bpf_for_each_map_elem(&flows, expire_flow, &time, 0);
	return 0;
}

/*
 * Whether a NIC may have another flow. It may hold as many as the table has free, so a NIC that floods gets at most
 * half. `limit` is its own flow limit, or 0 for none.
 */
static __always_inline bool has_room(const struct usage *mine, const struct usage *all, const struct config *config, __u32 limit)
{
	return (!limit || mine->entries < limit) && mine->entries < config->max_flows - all->entries;
}

/* Whether a NIC and its network use so few of their flows that some may be spent on closed or unanswered connections. */
__noinline int has_room_to_spare(__u64 nic, __u64 network, __u32 limit)
{
	struct usage *mine = bpf_map_lookup_elem(&usage, &nic);
	struct config *config = get_config();
	struct account account;

	if (!config || (mine && ((limit && 2 * mine->entries > limit) || 16 * mine->entries > config->max_flows)))
		return false;
	return !find_account(&account, network, SHARED_FLOWS) ||
	       (2 * account.own->used < account.own->quota && 2 * account.all->used < account.all->guaranteed);
}

/*
 * Adds `fresh` under the key in the action record, if the NIC and its network have room, or in any case if it
 * `is_admitted` already. The caller then looks the flow up, as another CPU may have added it first.
 */
__noinline int add_flow(__u64 network, __u32 limit, __u32 is_admitted)
{
	struct pkt_meta *meta = get_pkt_meta();
	struct config *config = get_config();

	if (!meta || !config)
		return 0;

	struct usage *mine = usage_of(key_of(meta)->nic), *all = usage_of(NODE);

	if (!mine || !all)
		return 0;
	if (!is_admitted && !(has_room(mine, all, config, limit) && take_entry(network, SHARED_FLOWS))) {
		sweep_if_overdue(meta->time);
		if (limit && mine->entries >= limit)
			return 0;
		if (!has_room(mine, all, config, limit) || !take_entry(network, SHARED_FLOWS))
			return count_refusal(network, SHARED_FLOWS);
	}
	if (bpf_map_update_elem(&flows, key_of(meta), &meta->fresh, BPF_NOEXIST)) {
		if (!is_admitted)
			return_entry(network, SHARED_FLOWS);
		return 0;
	}
	__sync_fetch_and_add(&mine->entries, 1);
	__sync_fetch_and_add(&all->entries, 1);
	return 0;
}

/*
 * Returns the flow with the key in the action record, which is added if there is room. A new one has the epoch 0, which
 * no address has, so a packet that races with this one goes through the ACLs itself.
 */
static __always_inline struct flow *create_flow(struct pkt_meta *meta, __u32 opened, __u64 network, __u32 limit, bool is_admitted)
{
	meta->fresh.expires = meta->time + UNANSWERED;
	meta->fresh.opened = opened;
	add_flow(network, limit, is_admitted);
	return find_flow(meta);
}

/*
 * Deletes expired flows, and returns the current time. It is never attached. The agent test-runs it on a frame whose
 * payload is their keys. If the frame begins with all-ones bytes, live flows are deleted too.
 */
SEC("classifier")
int expire(struct __sk_buff *skb)
{
	__u32 time = now(), until = 0;
	struct flow_key key;

	last_sweep = time;
	bpf_skb_load_bytes(skb, 0, &until, sizeof(until));
	until |= time;
	for (int i = 0; i < EXPIRE_BATCH && !bpf_skb_load_bytes(skb, ETH_HLEN + i * sizeof(key), &key, sizeof(key)); i++) {
		struct flow *flow = bpf_map_lookup_elem(&flows, &key);

		if (flow)
			expire_flow(NULL, &key, flow, &until);
	}
	return time;
}
