/* SPDX-License-Identifier: MIT OR GPL-2.0-only */
/*
 * Finds the 5-tuple of the connection that a packet belongs to. An ICMP error has it in the packet that it quotes, and
 * a later fragment gets it from the datagram's first.
 */
#pragma once
#include "flow.h"

static __always_inline void recall_first_fragment(struct pkt_meta *meta)
{
	struct fragment *first = LRU_LOOKUP(fragments, &meta->datagram);
	struct flow_key *key = key_of(meta);

	if (!first || first->expires <= meta->time)
		return;
	meta->has_first_fragment = true;
	meta->first_verdict = first->verdict;
	meta->kind = first->kind;
	key->protocol = first->protocol ?: key->protocol;
	key->local_port = is_inbound(meta) ? first->destination_port : first->source_port;
	key->remote_port = is_inbound(meta) ? first->source_port : first->destination_port;
}

/* Completes the key of a fragment or an ICMP error. */
__noinline int complete_connection_key(struct __sk_buff *skb)
{
	struct pkt_meta *meta = get_pkt_meta();

	if (!meta)
		return 0;

	const struct datagram *ip = &meta->packet.ip;
	struct flow_key *key = key_of(meta);

	meta->datagram.nic = key->nic;
	meta->datagram.source = ip->source;
	meta->datagram.destination = ip->destination;
	meta->datagram.id = ip->fragment_id;
	meta->datagram.protocol = fragment_protocol(ip);
	meta->datagram.direction = record_of(meta)->direction;
	if (ip->frag == LATER_FRAGMENT)
		recall_first_fragment(meta);
	if (ip->kind != ICMP_ERROR)
		return 0;
	meta->quoted = (struct datagram){ .is_ipv6 = ip->is_ipv6 };
	meta->has_quoted = !parse_datagram(skb, ip->payload, &meta->quoted) && quotes_receiver(ip, &meta->quoted);
	if (meta->has_quoted) {
		flow_key_of(key, key->nic, &meta->quoted, !is_inbound(meta));
		meta->kind = meta->quoted.kind;
	}
	return 0;
}

/* Sets the key in the action record, as the packet has it: before NAT. */
static __always_inline void set_connection_key(struct __sk_buff *skb, struct pkt_meta *meta, enum direction direction)
{
	const struct datagram *ip = &meta->packet.ip;

	flow_key_of(key_of(meta), key_of(meta)->nic, ip, direction == IN);
	meta->kind = ip->kind;
	meta->has_quoted = meta->has_first_fragment = false;
	if (ip->frag != UNFRAGMENTED || ip->kind == ICMP_ERROR)
		complete_connection_key(skb);
}
