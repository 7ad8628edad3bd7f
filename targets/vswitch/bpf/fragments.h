/* SPDX-License-Identifier: MIT OR GPL-2.0-only */
/* What follows the stages for a fragment: the first is remembered for the later ones, and an early one waits for it. */
#pragma once
#include "counters.h"
#include "pkt_meta.h"

/* This needs `struct held_context`. */
#define MARK_RELEASED 0xd8000000
#include "bpf/include/held_fragments.h"

/* How long a first fragment is remembered. */
#define FRAGMENT_SECONDS 30

static __always_inline void count_lost(const struct held_context *context, __u32 length)
{
	/* An outbound packet has been counted as it came. */
	if (context->direction == IN)
		count_packet(traffic_of(context->nic.nic, IN), length, &context->packet);
	count_drop(context->nic.nic, context->direction, &context->packet, context->verdict);
}

/* Saves the transport header of a first fragment, and the verdict on it. */
static __always_inline void save_first_fragment(struct pkt_meta *meta)
{
	const struct datagram *ip = &meta->packet.ip;
	struct fragment first = {
		.expires = meta->time + FRAGMENT_SECONDS,
		.verdict = record_of(meta)->action.verdict,
		.source_port = ip->source_port,
		.destination_port = ip->destination_port,
		.protocol = ip->protocol,
		.kind = ip->kind == ICMP_ERROR ? OTHER : ip->kind,
	};

	LRU_UPDATE(fragments, &meta->datagram, &first, tenant_of(meta->datagram.nic), SHARED_FRAGMENTS);
}

/* Whether the action for an early fragment might be another once the first has come. */
static __always_inline bool depends_on_first(struct pkt_meta *meta)
{
	bool is_dropped = record_of(meta)->action.verdict;

	return is_inbound(meta) ? is_dropped : meta->has_address && (is_dropped || meta->address.nat);
}

/* Runs for each fragment, once its action record is complete. Returns whether the fragment is now held. */
__noinline int fragment_stage(struct __sk_buff *skb)
{
	struct pkt_meta *meta = get_pkt_meta();
	struct config *config = get_config();

	if (!meta || !config)
		return false;

	const struct action_record *record = record_of(meta);
	__u64 datagram = datagram_hash(&meta->packet.ip, record->key.nic + record->direction);

	if (meta->packet.ip.frag == FIRST_FRAGMENT) {
		save_first_fragment(meta);
		release_fragments(skb, datagram);
		return false;
	}
	if (meta->has_first_fragment || !depends_on_first(meta) || (is_inbound(meta) && !config->tunnel_ifindex) ||
	    !may_hold(tenant_of(record->key.nic), skb->len))
		return false;

	struct held_context *context = &meta->held;

	context->nic = meta->receiver;
	context->nic.nic = record->key.nic;
	context->packet = meta->packet;
	context->direction = record->direction;
	context->verdict = record->action.verdict ?: DROP_NO_TRANSLATION;
	return hold_fragment(skb, datagram, is_inbound(meta) ? config->tunnel_ifindex : 0, context);
}

static __always_inline bool holds_fragment(struct __sk_buff *skb, const struct pkt_meta *meta)
{
	return meta->packet.ip.frag != UNFRAGMENTED && fragment_stage(skb);
}
