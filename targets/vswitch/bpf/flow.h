/* SPDX-License-Identifier: MIT OR GPL-2.0-only */
/* Connection tracking: the keys, TCP state and timeouts of the flow table. */
#pragma once
#include "acl.h"

/* Idle timeouts, in seconds. The last two are for protocols other than TCP. */
#define TCP_OPENING 60
#define TCP_ESTABLISHED (6 * 3600)
#define TCP_CLOSED 10
#define UNANSWERED 30
#define ANSWERED 240

/*
 * A flag in `seen`: this direction has had a packet. The other flags there are TCP_FIN, TCP_RST, TCP_ACK and SEEN_NODE.
 */
#define SEEN_PACKET 0x80
/*
 * A flag in `seen`: a node opened this flow to a public address, so replies may be sent to that node. The remote
 * address alone does not prove it, as an appliance or a remote site inside the network may use a node's address.
 */
#define SEEN_NODE 0x40

/* Whether TCP has had a RST in either direction, or a FIN in both. */
static __always_inline bool is_closed(const __u8 seen[DIRECTIONS])
{
	return (seen[OUT] | seen[IN]) & TCP_RST || seen[OUT] & seen[IN] & TCP_FIN;
}

/* The idle timeout for a connection's state. The caller gives those for `established` TCP and for `answered` UDP. */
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

/* Adds a packet's TCP flags to what its direction has seen. */
static __always_inline void note_flags(__u8 seen[DIRECTIONS], const struct datagram *ip, bool inbound)
{
	__u8 *own = inbound ? &seen[IN] : &seen[OUT];
	__u8 shown = SEEN_PACKET | (ip->tcp_flags & (TCP_FIN | TCP_RST | TCP_ACK));

	/* The CPUs of both directions read this cache line, so it is written only when it changes. */
	if (shown & ~*own)
		*own |= shown;
}

/* Updates a flow's state and expiry time for one packet. */
static __always_inline void refresh_flow(struct flow *flow, const struct datagram *ip, bool inbound, __u32 time)
{
	note_flags(flow->seen, ip, inbound);

	__u32 expires = time + lifetime(flow->seen, ip, TCP_ESTABLISHED, ANSWERED);

	if (flow->expires != expires)
		flow->expires = expires;
}
