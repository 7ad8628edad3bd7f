/* SPDX-License-Identifier: MIT OR GPL-2.0-only */
/* The stateful filter: rules judge a connection's first packet, and its flow carries the verdict. */
#pragma once
#include "capacity.h"
#include "passage.h"

#define FRAGMENT_SECONDS 30
#define FIRST_EPHEMERAL_PORT 32768

/*
 * A flow's verdict under today's rules. A denied flow stays in the table: otherwise the other side's
 * next packet would open it again in the direction that is allowed.
 */
static __always_inline enum drop verdict_of(struct flow *flow, const struct address *at, const struct datagram *ip,
					    __u32 direction)
{
	__u64 epoch = at->epoch;

	if (flow->epoch == epoch)
		return flow->verdict;

	enum drop verdict = ask_acls(at, ip, flow->opened, flow->opened != direction);

	if (verdict != DROP_ACL_MISSING) {
		flow->verdict = verdict;
		asm volatile("" ::: "memory");
		flow->epoch = epoch;
	}
	return verdict;
}

/* Whether a packet begins a new connection on a known flow's addresses and ports. */
static __always_inline bool starts_anew(const struct flow *flow, const struct datagram *ip, __u32 direction)
{
	if (is_syn(ip))
		return flow->opened != direction || flow->verdict || is_closed(flow->seen);
	return ip->kind == ECHO_REQUEST && flow->opened != direction;
}

/* Whether a packet with no flow, as after a VM's migration, seems to come from the side that listened. */
static __always_inline bool seems_a_reply(const struct datagram *ip)
{
	__u16 source = bpf_ntohs(ip->source_port);

	if (ip->protocol != IPPROTO_TCP || is_syn(ip))
		return false;
	return ip->tcp_flags & TCP_SYN || (source < FIRST_EPHEMERAL_PORT && source < bpf_ntohs(ip->destination_port));
}

__noinline int filter_connection(const struct address *at, const struct datagram *ip, __u32 direction)
{
	struct passage *passage = get_passage();

	if (!at || !ip || !passage)
		return DROP_KERNEL_ERROR;

	__u64 epoch = at->epoch;
	__u32 opened = direction, time = now();
	struct flow_key *key = &passage->flow;
	enum drop verdict;

	flow_key_of(key, at->nic, ip, direction == IN);

	struct flow *flow = bpf_map_lookup_elem(&flows, key);

	if (flow && flow->expires > time && !starts_anew(flow, ip, direction)) {
		verdict = verdict_of(flow, at, ip, direction);
		if (!verdict || flow->opened == direction)
			touch(flow, ip, direction == IN, time);
		return verdict;
	}
	if ((verdict = ask_acls(at, ip, direction, false)))
		return verdict;
	if (ip->kind == ECHO_REPLY || ip->tcp_flags & TCP_RST)
		return PASS;
	if (seems_a_reply(ip)) {
		opened = !direction;
		if ((verdict = ask_acls(at, ip, opened, true)))
			return verdict;
	}
	if (!flow && !(flow = remember(key, opened, time, at->flow_limit)))
		/* With no ACL and no limit, nothing depends on the flow. */
		return at->acl[OUT][0] | at->acl[OUT][1] | at->acl[IN][0] | at->acl[IN][1] | at->flow_limit ? DROP_FLOW_LIMIT : PASS;
	flow->opened = opened;
	flow->verdict = PASS;
	flow->seen[OUT] = flow->seen[IN] = 0;
	flow->epoch = epoch;
	touch(flow, ip, direction == IN, time);
	return PASS;
}

/* An error about an allowed flow passes. Any other is ICMP like the rest, and opens no flow. */
__noinline int filter_error(struct __sk_buff *skb, const struct address *at, const struct datagram *ip, __u32 direction)
{
	if (!at || !ip)
		return DROP_KERNEL_ERROR;

	struct datagram quoted = { .is_ipv6 = ip->is_ipv6 };

	if (!parse_datagram(skb, ip->payload, &quoted) && is_about(ip, &quoted)) {
		struct flow_key key;

		flow_key_of(&key, at->nic, &quoted, direction == OUT);

		struct flow *flow = bpf_map_lookup_elem(&flows, &key);

		if (flow && flow->expires > now() && !verdict_of(flow, at, &quoted, !direction))
			return PASS;
	}
	return ask_acls(at, ip, direction, false);
}

static __always_inline void fragment_key_of(struct fragment_key *key, __u64 nic, const struct datagram *ip, __u32 direction)
{
	key->nic = nic;
	key->source = ip->source;
	key->destination = ip->destination;
	key->id = ip->fragment_id;
	key->protocol = fragment_protocol(ip);
	key->direction = direction;
}

/*
 * Later fragments have no ports, and share the `verdict` on the first.
 * One that overtakes the first is judged by the rules that name no port, and is of no use without it.
 */
__noinline int filter_fragment(const struct address *at, const struct datagram *ip, __u32 direction, __u32 verdict)
{
	if (!at || !ip)
		return DROP_KERNEL_ERROR;

	struct fragment_key key;

	fragment_key_of(&key, at->nic, ip, direction);
	if (ip->part == FIRST_FRAGMENT) {
		struct fragment first = { .expires = now() + FRAGMENT_SECONDS, .verdict = verdict };

		REMEMBER(fragments, &key, &first, at->network, SHARED_FRAGMENTS);
		return verdict;
	}

	struct fragment *first = RECALL(fragments, &key);

	return first && first->expires > now() ? first->verdict : ask_acls(at, ip, direction, false);
}

/* The verdict on a packet that leaves or enters a NIC by one of its addresses. */
static __always_inline enum drop filter(struct __sk_buff *skb, const struct address *at, const struct datagram *ip,
					enum direction direction)
{
	enum drop verdict = PASS;

	if (ip->part != LATER_FRAGMENT)
		verdict = ip->kind == ICMP_ERROR ? filter_error(skb, at, ip, direction) : filter_connection(at, ip, direction);
	return ip->part == WHOLE ? verdict : filter_fragment(at, ip, direction, verdict);
}
