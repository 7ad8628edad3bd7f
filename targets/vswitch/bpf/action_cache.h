/* SPDX-License-Identifier: MIT OR GPL-2.0-only */
/*
 * The action cache. A flow keeps the last action of each direction, so that its later packets skip the stages.
 *
 * A cached action is valid in one epoch, which is made of the cache generation and the flow's version. The agent
 * starts a new generation whenever it changes a table, and the stages raise the version whenever they change the flow.
 * Whatever else an action depends on must be checked by `load_action`, or must clear `is_cacheable`.
 */
#pragma once
#include "dhcp.h"
#include "flow.h"

/* The epoch of an action while one CPU writes it. */
#define BEING_WRITTEN (~0ull)

static __always_inline __u64 epoch_of(const struct pkt_meta *meta, __u32 version)
{
	return meta->generation + ((__u64)version << 32);
}

/* Keeps earlier loads before later ones. x86 does that by itself, and other processors need an atomic operation. */
static __always_inline void order_loads(struct pkt_meta *meta)
{
#ifndef LOADS_ARE_ORDERED
	__sync_val_compare_and_swap(&meta->version, 0, 0);
#endif
	asm volatile("" ::: "memory");
}

/* Whether the stages treat a packet like any other of its flow. */
static __always_inline bool is_ordinary(const struct packet *packet)
{
	const struct datagram *ip = &packet->ip;

	return ip->frag == UNFRAGMENTED && !is_icmp(ip) && !is_dhcp(ip) && !is_multicast_mac(&packet->ethernet.destination) &&
	       !is_link_local(&ip->source) && !is_link_local(&ip->destination);
}

static __always_inline bool meets_conditions(const struct pkt_meta *meta, const struct action *action)
{
	if (action->conditions & IF_SAME_SECOND && (action->second != (__u16)meta->time || meta->packet.ip.tcp_flags & (TCP_FIN | TCP_RST)))
		return false;
	return !(action->conditions & IF_FROM_MUX) || meta->packet.is_from_mux;
}

/*
 * Fills the action record from the flow, if that has a valid action for the packet. For an inbound packet, the record
 * must have the public side that the packet came to, if any.
 */
__noinline int load_action(const struct flow *flow)
{
	struct pkt_meta *meta = get_pkt_meta();

	if (!meta || !flow)
		return false;

	struct action_record *record = record_of(meta);
	const struct action *cached = &OF(flow->action, is_inbound(meta));
	__u64 epoch = epoch_of(meta, meta->version);

	/* A SYN may start a new connection. */
	if (!is_live(flow, meta->time) || cached->epoch != epoch || meta->packet.ip.tcp_flags & TCP_SYN ||
	    !is_ordinary(&meta->packet))
		return false;
	order_loads(meta);

	struct action action = *cached;
	bool fits;

	if (!is_inbound(meta)) {
		record->forwarding = flow->forwarding;
		if (action.steps & STEP_SNAT)
			read_public_side(record, flow);
		fits = same_mac(&record->forwarding.addressed_to, &meta->packet.ethernet.destination);
	} else {
		fits = action.steps & STEP_DNAT ? has_public_side(flow, record) : !record->public.flags;
	}
	/* Another CPU may have rewritten the action or the session meanwhile. */
	order_loads(meta);
	if (!fits || !meets_conditions(meta, &action) || cached->epoch != epoch || flow->version != meta->version)
		return false;
	record->action = action;
	record->is_cached = true;
	return true;
}

/* Caches the action that the stages have decided, if the flow's later packets would get the same. */
__noinline int store_action(struct flow *flow)
{
	struct pkt_meta *meta = get_pkt_meta();

	if (!meta || !flow)
		return 0;

	struct action_record *record = record_of(meta);

	if (!meta->is_cacheable || meta->is_half_open || record->action.verdict || (meta->relation != OPENS && meta->relation != CONTINUES) ||
	    meta->packet.ip.tcp_flags & TCP_RST || !is_ordinary(&meta->packet))
		return 0;

	struct action *cached = &OF(flow->action, is_inbound(meta));
	__u64 old = cached->epoch;

	if (old == BEING_WRITTEN || __sync_val_compare_and_swap(&cached->epoch, old, BEING_WRITTEN) != old)
		return 0;
	record->action.epoch = BEING_WRITTEN;
	*cached = record->action;
	if (!is_inbound(meta))
		flow->forwarding = record->forwarding;
	__sync_lock_test_and_set(&cached->epoch, epoch_of(meta, meta->version));
	return 0;
}
