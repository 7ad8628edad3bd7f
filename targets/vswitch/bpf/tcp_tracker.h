/* SPDX-License-Identifier: MIT OR GPL-2.0-only */
/*
 * TCP state tracking. It decides only how long a flow lives, and drops no segment: the ends check sequence numbers
 * themselves. It follows those numbers to ignore what the ends would ignore, so that a stray or forged segment cannot
 * close a flow whose connection goes on. When in doubt, it keeps a flow open.
 */
#pragma once
#include "bpf/include/packet.h"
#include "layout.h"

/*
 * A flag in `seen`: this direction has had a packet. The other flags there are TCP_FIN, TCP_RST, TCP_ACK and SEEN_NODE.
 */
#define SEEN_PACKET 0x80
/*
 * A flag in `seen`: a node opened this flow to a public address, so replies may be sent to that node. The remote
 * address alone does not prove it, as an appliance or a remote site inside the network may use a node's address.
 */
#define SEEN_NODE 0x40

/* How far a number may be from the expected one. It allows for segments that are lost before they get here. */
#define SEQUENCE_SLACK (1u << 24)
/* The most data that a SYN carries with TCP Fast Open. */
#define MAX_SYN_DATA 65536

/* The element of a two-element array for a direction. The verifier takes this better than a variable index. */
#define OF(array, inbound) (*((inbound) ? &(array)[IN] : &(array)[OUT]))

/* Whether TCP has had a RST in either direction, or a FIN in both. */
static __always_inline bool is_closed(const struct flow *flow)
{
	return (flow->seen[OUT] | flow->seen[IN]) & TCP_RST || flow->seen[OUT] & flow->seen[IN] & TCP_FIN;
}

static __always_inline bool is_established(const struct flow *flow)
{
	return flow->seen[OUT] & flow->seen[IN] & TCP_ACK && !is_closed(flow);
}

/* Whether a closed connection has nothing left to send again. */
static __always_inline bool is_finished(const struct flow *flow)
{
	return (flow->seen[OUT] | flow->seen[IN]) & TCP_RST ||
	       (bpf_ntohl(flow->acknowledged[OUT]) == flow->next_sequence[IN] &&
		bpf_ntohl(flow->acknowledged[IN]) == flow->next_sequence[OUT]);
}

static __always_inline bool is_after(__u32 a, __u32 b)
{
	return (__s32)(a - b) > 0;
}

static __always_inline bool is_near(__u32 a, __u32 b)
{
	return a - b + SEQUENCE_SLACK <= 2 * SEQUENCE_SLACK;
}

/* Whether a segment's numbers fit what both directions have sent, as far as that is known. */
static __always_inline bool is_plausible(const struct flow *flow, const struct datagram *ip, bool inbound)
{
	if (OF(flow->tracking, inbound) & HAS_SEQUENCE && !is_near(bpf_ntohl(ip->sequence), OF(flow->next_sequence, inbound)))
		return false;
	return !(ip->tcp_flags & TCP_ACK) || !(OF(flow->tracking, !inbound) & HAS_SEQUENCE) ||
	       is_near(bpf_ntohl(ip->acknowledgement), OF(flow->next_sequence, !inbound));
}

/* Whether a SYN-ACK answers a SYN that came while the connection was established. Both ends have then started anew. */
static __always_inline bool answers_pending_syn(const struct flow *flow, const struct datagram *ip, bool inbound)
{
	return (ip->tcp_flags & (TCP_SYN | TCP_ACK | TCP_RST)) == (TCP_SYN | TCP_ACK) && OF(flow->tracking, !inbound) & SYN_PENDING &&
	       bpf_ntohl(ip->acknowledgement) - flow->syn_sequence - 1 < MAX_SYN_DATA;
}

/*
 * Whether the receiver will accept a RST. It takes only the sequence number that it expects next (RFC 5961, 3.2), which
 * is what it has acknowledged, or the end of what it has been sent. During the handshake, the RST must acknowledge the
 * SYN (RFC 9293, 3.10.7.3).
 */
static __always_inline bool is_valid_reset(const struct flow *flow, const struct datagram *ip, bool inbound)
{
	__u32 behind = OF(flow->next_sequence, inbound) - bpf_ntohl(ip->sequence);

	/* An imported flow may have seen an ACK without knowing its number. */
	if (OF(flow->seen, !inbound) & TCP_ACK && (ip->sequence || OF(flow->tracking, !inbound) & HAS_SEQUENCE) &&
	    ip->sequence == OF(flow->acknowledged, !inbound))
		return true;
	/* After their FIN, some stacks send a RST with the FIN's number, and Linux accepts that. */
	if (OF(flow->tracking, inbound) & HAS_SEQUENCE && (!behind || (behind == 1 && OF(flow->seen, inbound) & TCP_FIN)))
		return true;
	return !(OF(flow->seen, !inbound) & TCP_ACK) && OF(flow->tracking, !inbound) & HAS_SEQUENCE && ip->tcp_flags & TCP_ACK &&
	       OF(flow->next_sequence, !inbound) - bpf_ntohl(ip->acknowledgement) < MAX_SYN_DATA;
}

/* Updates a flow's TCP state for one segment. */
static __always_inline void track_tcp(struct flow *flow, const struct datagram *ip, bool inbound)
{
	__u8 *seen = &OF(flow->seen, inbound), *tracking = &OF(flow->tracking, inbound), flags = ip->tcp_flags;
	__u32 *next = &OF(flow->next_sequence, inbound), sequence = bpf_ntohl(ip->sequence);
	__u32 end = sequence + ip->end - ip->payload + (flags & TCP_FIN) + (flags >> 1 & 1);
	__u8 shown = *seen | SEEN_PACKET | (flags & (TCP_FIN | TCP_ACK));

	if (flags & TCP_RST) {
		if (is_valid_reset(flow, ip, inbound))
			*seen |= SEEN_PACKET | TCP_RST;
		return;
	}
	if (flags & TCP_SYN && is_established(flow)) {
		/* Only the answer will show whether the old connection has gone. */
		if (!(flags & TCP_ACK)) {
			flow->syn_sequence = sequence;
			*tracking |= SYN_PENDING;
		}
		return;
	}
	if (flags & TCP_SYN || !(*tracking & HAS_SEQUENCE)) {
		*next = end;
		*tracking |= HAS_SEQUENCE;
	} else if (!is_plausible(flow, ip, inbound)) {
		return;
	} else if (!is_after(sequence, *next) && is_after(end, *next)) {
		/* Only data that continues the stream moves its end, and a sender of new data has not reset the connection. */
		*next = end;
		shown &= ~TCP_RST;
	} else if (sequence == *next && ip->acknowledgement != OF(flow->acknowledged, inbound)) {
		/* Neither has one that acknowledges new data. */
		shown &= ~TCP_RST;
	}
	if (flags & TCP_ACK) {
		__u32 *peer = &OF(flow->next_sequence, !inbound), acknowledged = bpf_ntohl(ip->acknowledgement);

		OF(flow->acknowledged, inbound) = ip->acknowledgement;
		/* This closes the gaps that lost segments leave. */
		if (is_after(acknowledged, *peer))
			*peer = acknowledged;
	}
	*seen = shown;
}
