/* SPDX-License-Identifier: MIT OR GPL-2.0-only */
/* The flow table: which side opened each connection, and what the ACLs said of it. */
#pragma once
#include "acl.h"

/* Seconds of silence after which a flow is forgotten. */
#define TCP_OPENING 60
#define TCP_ESTABLISHED (6 * 3600)
#define TCP_CLOSED 10
#define UNANSWERED 30
#define ANSWERED 240

/* Besides these, `seen` holds TCP_FIN, TCP_RST and TCP_ACK. */
#define SEEN_PACKET 0x80
/* A node has called a public address. Inside a network, an appliance or a site can use a node's address too. */
#define SEEN_NODE 0x40

static __always_inline bool is_closed(const __u8 seen[DIRECTIONS])
{
	return (seen[OUT] | seen[IN]) & TCP_RST || seen[OUT] & seen[IN] & TCP_FIN;
}

static __always_inline __u32 lifetime(const __u8 seen[DIRECTIONS], const struct datagram *ip, __u32 established, __u32 answered)
{
	__u8 both = seen[OUT] & seen[IN];

	if (ip->protocol == IPPROTO_TCP)
		return is_closed(seen) ? TCP_CLOSED : both & TCP_ACK ? established : TCP_OPENING;
	return both && !is_icmp(ip) ? answered : UNANSWERED;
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

static __always_inline void note_flags(__u8 seen[DIRECTIONS], const struct datagram *ip, bool inbound)
{
	__u8 *own = inbound ? &seen[IN] : &seen[OUT];
	__u8 shown = SEEN_PACKET | (ip->tcp_flags & (TCP_FIN | TCP_RST | TCP_ACK));

	/* Both directions' processors read this cache line, so it is written only when it changes. */
	if (shown & ~*own)
		*own |= shown;
}

/* Notes a packet of the flow, and moves its end. */
static __always_inline void refresh_flow(struct flow *flow, const struct datagram *ip, bool inbound, __u32 time)
{
	note_flags(flow->seen, ip, inbound);

	__u32 expires = time + lifetime(flow->seen, ip, TCP_ESTABLISHED, ANSWERED);

	if (flow->expires != expires)
		flow->expires = expires;
}
