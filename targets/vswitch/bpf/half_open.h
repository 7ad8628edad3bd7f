/* SPDX-License-Identifier: MIT OR GPL-2.0-only */
/*
 * SYN flood protection. While a NIC has many flows, a TCP connection from outside starts in a small LRU map, and enters the flow
 * table only once both ends have acknowledged each other. A flood then churns only that map.
 *
 * A connection whose entry has been evicted is taken up mid-stream at the client's next packet.
 */
#pragma once
#include "flow_capacity.h"

/* Until when `half_open` may have a live entry. After that, no packet pays for a lookup there. */
static __u32 half_open_until;

/* Like `find_flow`, but it also finds a live half-open flow. A guest's own SYN is of another connection. */
static __always_inline struct flow *find_any_flow(struct pkt_meta *meta)
{
	struct flow *flow = find_flow(meta);

	if (flow || meta->time >= half_open_until || (!is_inbound(meta) && is_syn(&meta->packet.ip)))
		return flow;
	flow = LRU_LOOKUP(half_open, key_of(meta));
	meta->is_half_open = is_live(flow, meta->time);
	return meta->is_half_open ? flow : NULL;
}

/* The flow that the firewall has just opened. */
static __always_inline struct flow *opened_flow(struct pkt_meta *meta)
{
	return meta->is_half_open ? LRU_LOOKUP(half_open, key_of(meta)) : bpf_map_lookup_elem(&flows, key_of(meta));
}

/* Whether the flow table would take another flow of the current policy's NIC. */
static __always_inline bool would_take_flow(const struct address *address)
{
	struct usage *mine = usage_of(address->nic), *all = usage_of(NODE);
	struct config *config = get_config();
	struct account account;

	return mine && all && config && has_room(mine, all, config, address->flow_limit) &&
	       (!find_account(&account, address->network, SHARED_FLOWS) || admits(&account, account.all->used));
}

/* Adds a half-open flow with the key in the action record, if the packet's connection should start as one. */
__noinline int add_half_open(void)
{
	struct pkt_meta *meta = get_pkt_meta();

	/* A binding leads only to the flow table. */
	if (!meta || meta->packet.ip.protocol != IPPROTO_TCP || record_of(meta)->public.flags & (SNAT_PORT | MAPS_CLIENT_PORT) ||
	    has_room_to_spare(meta->address.nic, meta->address.network, meta->address.flow_limit) || !would_take_flow(&meta->address))
		return false;
	if (half_open_until != meta->time + TCP_OPENING)
		half_open_until = meta->time + TCP_OPENING;
	meta->fresh.expires = meta->time + UNANSWERED;
	meta->fresh.opened = IN;
	return !LRU_UPDATE(half_open, key_of(meta), &meta->fresh, meta->address.network, SHARED_OPENINGS);
}

/* Moves the packet's half-open flow to the flow table, if it is established now. Returns PASS or a reason to drop. */
__noinline int promote_flow(const struct flow *flow)
{
	struct pkt_meta *meta = get_pkt_meta();

	if (!meta || !flow || !is_established(flow))
		return PASS;
	meta->fresh = *flow;
	add_flow(meta->address.network, meta->address.flow_limit, false);
	meta->fresh = (struct flow){};
	LRU_DELETE(half_open, key_of(meta));
	return find_flow(meta) ? PASS : DROP_FLOW_LIMIT;
}
