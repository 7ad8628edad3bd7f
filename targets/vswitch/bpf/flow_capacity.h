/* SPDX-License-Identifier: MIT OR GPL-2.0-only */
/*
 * Capacity and garbage collection for the flow table and the NAT sessions. An expired entry is treated as absent at
 * once, and is deleted later: the agent passes its key to the `expire` program. While the agent is down, the datapath
 * sweeps a full table itself.
 *
 * The table is not an LRU map, as a flood would then evict established connections. It has no timer per flow, as that
 * needs an allocation that Linux 6.18 often refuses in a burst.
 */
#pragma once
#include "flow.h"

/* After this many seconds without a sweep, the agent is assumed to be down. */
#define SWEEP_OVERDUE 30

/* The time of the last sweep for expired flows. */
struct {
	__uint(type, BPF_MAP_TYPE_ARRAY);
	__type(key, __u32);
	__type(value, __u64);
	__uint(max_entries, 1);
} swept SEC(".maps");

static __always_inline __u64 *last_sweep(void)
{
	__u32 key = 0;

	return bpf_map_lookup_elem(&swept, &key);
}

/* A NIC's entry in `usage`, which is created if it is missing. */
static __always_inline struct usage *usage_of(__u64 nic)
{
	struct usage *used = bpf_map_lookup_elem(&usage, &nic), none = {};

	if (used)
		return used;
	bpf_map_update_elem(&usage, &nic, &none, BPF_NOEXIST);
	return bpf_map_lookup_elem(&usage, &nic);
}

/* Takes a deleted flow or session off the counts of its NIC, its network and the node. */
static __always_inline void release_entry(__u64 nic, bool is_session)
{
	__u64 node = NODE;
	struct usage *mine = bpf_map_lookup_elem(&usage, &nic), *all = bpf_map_lookup_elem(&usage, &node);

	if (mine)
		__sync_fetch_and_add(&mine->entries, -1);
	if (mine && is_session)
		__sync_fetch_and_add(&mine->sessions, -1);
	if (all)
		__sync_fetch_and_add(&all->entries, -1);
	return_entry(tenant_of(nic), SHARED_FLOWS);
}

/* Deletes a session's SNAT binding, unless another session has taken the port over. `key` is scratch space. */
static __always_inline void release_port(const struct flow_key *private, const struct session *session, struct flow_key *key)
{
	*key = *private;
	key->local = session->public;
	key->local_port = session->port;

	struct snat_binding *binding = session->flags & SNAT_PORT ? bpf_map_lookup_elem(&leases, key) : NULL;

	if (binding && binding->port == private->local_port && same_ip(&binding->private, &private->local))
		bpf_map_delete_elem(&leases, key);
}

/* Deletes a flow that expires no later than `until`. It has the signature of a bpf_for_each_map_elem callback. */
static long expire_flow(void *map, struct flow_key *key, struct flow *flow, __u32 *until)
{
	__u64 nic = key->nic;

	if (flow->expires <= *until && !bpf_map_delete_elem(&flows, key))
		release_entry(nic, false);
	return 0;
}

/* The same for a NAT session, with its SNAT binding. */
static long expire_session(void *map, struct flow_key *key, struct session *session, __u32 *until)
{
	__u64 nic = key->nic;

	if (session->expires > *until)
		return 0;
	release_port(key, session, &(struct flow_key){});
	if (!bpf_map_delete_elem(&sessions, key))
		release_entry(nic, true);
	return 0;
}

/*
 * Deletes all expired entries if the agent has not done so for too long, and returns whether it swept. This is a last
 * resort, because the walk holds up one CPU.
 */
__noinline int sweep_if_overdue(__u32 time)
{
	__u64 *last = last_sweep(), then = last ? *last : time;

	if (!last || then + SWEEP_OVERDUE >= time || __sync_val_compare_and_swap(last, then, time) != then)
		return false;
	bpf_for_each_map_elem(&flows, expire_flow, &time, 0);
	bpf_for_each_map_elem(&sessions, expire_session, &time, 0);
	return true;
}

/*
 * Reserves one entry from the share of a NIC's network. Within that share, a NIC may hold as many entries as the table
 * has free, so a NIC that floods gets at most half. `limit` is the NIC's own flow limit, or 0 for none.
 */
__noinline int reserve_entry(__u64 nic, __u32 limit)
{
	struct config *config = get_config();
	struct usage *mine = usage_of(nic), *all = usage_of(NODE);

	if (!config || !mine || !all || (limit && mine->entries - mine->sessions >= limit))
		return false;

	__u64 network = tenant_of(nic);

	if (mine->entries < config->max_flows - all->entries && take_entry(network, SHARED_FLOWS))
		return true;
	count_refusal(network, SHARED_FLOWS);
	return false;
}

/* Completes `reserve_entry`: it counts the entry if it `was_added`, and otherwise cancels the reservation. */
__noinline int commit_entry(__u64 nic, __u32 is_session, __u32 was_added)
{
	struct usage *mine = usage_of(nic), *all = usage_of(NODE);

	if (!was_added) {
		return_entry(tenant_of(nic), SHARED_FLOWS);
	} else if (mine && all) {
		__sync_fetch_and_add(&mine->entries, 1);
		if (is_session)
			__sync_fetch_and_add(&mine->sessions, 1);
		__sync_fetch_and_add(&all->entries, 1);
	}
	return 0;
}

/* Inserts a flow or a session without checking any share. Returns the entry under `key`, or NULL if the map is full. */
static __always_inline void *insert_entry(void *map, struct flow_key *key, void *fresh)
{
	commit_entry(key->nic, map == &sessions, !bpf_map_update_elem(map, key, fresh, BPF_NOEXIST));
	return bpf_map_lookup_elem(map, key);
}

/* Like `insert_entry`, but only within the shares of the NIC and its network. */
static __always_inline void *add_entry(void *map, struct flow_key *key, void *fresh, __u32 time, __u32 limit)
{
	if (reserve_entry(key->nic, limit) || (sweep_if_overdue(time) && reserve_entry(key->nic, limit)))
		return insert_entry(map, key, fresh);
	return bpf_map_lookup_elem(map, key);
}

static __always_inline struct flow *create_flow(struct flow_key *key, __u32 opened, __u32 time, __u32 limit)
{
	/*
	 * The epoch stays 0, which no address has. So a packet that races with this one goes through the ACLs itself.
	 */
	struct flow fresh = { .expires = time + UNANSWERED, .opened = opened };

	return add_entry(&flows, key, &fresh, time, limit);
}

/*
 * Deletes expired flows and sessions, and returns the current time. It is never attached. The agent test-runs it on a
 * frame whose payload is their keys. If the frame begins with all-ones bytes, live entries are deleted too.
 */
SEC("classifier")
int expire(struct __sk_buff *skb)
{
	__u64 *last = last_sweep();
	__u32 time = now(), until = 0;
	struct flow_key key;

	if (last)
		*last = time;
	bpf_skb_load_bytes(skb, 0, &until, sizeof(until));
	until |= time;
	for (int i = 0; i < EXPIRE_BATCH && !bpf_skb_load_bytes(skb, ETH_HLEN + i * sizeof(key), &key, sizeof(key)); i++) {
		struct flow *flow = bpf_map_lookup_elem(&flows, &key);
		struct session *session = bpf_map_lookup_elem(&sessions, &key);

		if (flow)
			expire_flow(NULL, &key, flow, &until);
		if (session)
			expire_session(NULL, &key, session, &until);
	}
	return time;
}
