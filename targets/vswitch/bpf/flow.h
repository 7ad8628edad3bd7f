/* SPDX-License-Identifier: MIT OR GPL-2.0-only */
/* The flow table: which side opened each connection, and what the ACLs said of it. */
#pragma once
#include "acl.h"

/* Seconds of silence after which a flow is forgotten. */
#define TCP_OPENING 60
#define TCP_ESTABLISHED (6 * 3600)
#define TCP_CLOSED 10
#define UNANSWERED 30
#define ANSWERED 180

#define SECOND 1000000000ull
#define CLOCK_MONOTONIC 1

/* Besides these, `seen` holds TCP_FIN, TCP_RST and TCP_ACK. */
#define SEEN_PACKET 0x80

static __always_inline __u32 now(void)
{
	return bpf_ktime_get_coarse_ns() / SECOND;
}

static __always_inline bool is_closed(const struct flow *flow)
{
	return (flow->seen[OUT] | flow->seen[IN]) & TCP_RST || flow->seen[OUT] & flow->seen[IN] & TCP_FIN;
}

static __always_inline __u32 lifetime(const struct flow *flow, const struct datagram *ip)
{
	__u8 both = flow->seen[OUT] & flow->seen[IN];

	if (ip->protocol == IPPROTO_TCP)
		return is_closed(flow) ? TCP_CLOSED : both & TCP_ACK ? TCP_ESTABLISHED : TCP_OPENING;
	return both && !is_icmp(ip) ? ANSWERED : UNANSWERED;
}

static __always_inline void flow_key_of(struct flow_key *key, __u64 nic, const struct datagram *ip, bool inbound)
{
	key->nic = nic;
	key->protocol = ip->protocol;
	key->local = inbound ? ip->destination : ip->source;
	key->remote = inbound ? ip->source : ip->destination;
	key->local_port = inbound ? ip->destination_port : ip->source_port;
	key->remote_port = inbound ? ip->source_port : ip->destination_port;
}

static __always_inline __s64 *usage_of(__u64 nic)
{
	__s64 *used = bpf_map_lookup_elem(&usage, &nic), none = 0;

	if (used)
		return used;
	bpf_map_update_elem(&usage, &nic, &none, BPF_NOEXIST);
	return bpf_map_lookup_elem(&usage, &nic);
}

static __always_inline void forget(struct flow_key *key)
{
	__u64 nic = key->nic, node = NODE;

	if (bpf_map_delete_elem(&flows, key))
		return;

	__s64 *mine = bpf_map_lookup_elem(&usage, &nic), *all = bpf_map_lookup_elem(&usage, &node);

	if (mine)
		__sync_fetch_and_add(mine, -1);
	if (all)
		__sync_fetch_and_add(all, -1);
}

/* Packets only move `expires`; the timer catches up with it when it fires. */
static int on_timer(void *map, struct flow_key *key, struct flow *flow)
{
	__s32 left = flow->expires - now();

	if (left <= 0 || bpf_timer_start(&flow->timer, left * SECOND, 0))
		forget(key);
	return 0;
}

/* Notes a packet of the flow, and moves its end. */
static __always_inline void touch(struct flow *flow, const struct datagram *ip, bool inbound)
{
	__u8 *seen = inbound ? &flow->seen[IN] : &flow->seen[OUT];
	__u8 shown = SEEN_PACKET | (ip->tcp_flags & (TCP_FIN | TCP_RST | TCP_ACK));

	/* Both directions' processors read this cache line, so it is written only when it changes. */
	if (shown & ~*seen)
		*seen |= shown;

	__u32 seconds = lifetime(flow, ip), expires = now() + seconds, before = flow->expires;

	if (expires == before)
		return;
	flow->expires = expires;
	if (expires < before)
		bpf_timer_start(&flow->timer, seconds * SECOND, 0);
}

/*
 * Adds a flow. A NIC may hold as many flows as the table has free, so one that floods takes at most
 * half, and there is always room for a NIC that has few.
 */
static __always_inline struct flow *remember(struct flow_key *key)
{
	struct config *config = get_config();
	__s64 *mine = usage_of(key->nic), *all = usage_of(NODE);
	/* No address has epoch zero, so a packet that races with this one is judged for itself. */
	struct flow fresh = {}, *flow;

	if (!config || !mine || !all || *mine >= config->max_flows - *all)
		return NULL;
	if (bpf_map_update_elem(&flows, key, &fresh, BPF_NOEXIST))
		return bpf_map_lookup_elem(&flows, key);
	__sync_fetch_and_add(mine, 1);
	__sync_fetch_and_add(all, 1);
	flow = bpf_map_lookup_elem(&flows, key);
	if (!flow || bpf_timer_init(&flow->timer, &flows, CLOCK_MONOTONIC) ||
	    bpf_timer_set_callback(&flow->timer, on_timer) || bpf_timer_start(&flow->timer, TCP_CLOSED * SECOND, 0)) {
		forget(key);
		return NULL;
	}
	return flow;
}
