/* SPDX-License-Identifier: MIT OR GPL-2.0-only */
/* The stateful firewall. The ACLs are evaluated for a connection's first packet, and its flow caches the verdict. */
#pragma once
#include "flow_capacity.h"
#include "pkt_meta.h"

/* How long a first fragment's verdict is kept for the later fragments. */
#define FRAGMENT_SECONDS 30
#define FIRST_EPHEMERAL_PORT 32768

/*
 * A flow's verdict, which is evaluated again if the ACLs have changed. A denied flow stays in the table. Otherwise the
 * other side's next packet would reopen it in the direction that is allowed.
 */
static __always_inline enum drop verdict_of(struct flow *flow, const struct address *address, const struct datagram *ip,
					    __u32 direction)
{
	__u64 epoch = address->epoch;

	if (flow->epoch == epoch)
		return flow->verdict;

	enum drop verdict = evaluate_acls(address, ip, flow->opened, flow->opened != direction);

	if (verdict != DROP_ACL_MISSING) {
		flow->verdict = verdict;
		/* The verdict must be stored before the epoch that makes it valid. */
		asm volatile("" ::: "memory");
		flow->epoch = epoch;
	}
	return verdict;
}

/* Whether a packet starts a new connection that reuses an existing flow's 5-tuple. */
static __always_inline bool reopens_flow(const struct flow *flow, const struct datagram *ip, __u32 direction)
{
	if (is_syn(ip))
		return flow->opened != direction || flow->verdict || is_closed(flow->seen);
	return ip->kind == ECHO_REQUEST && flow->opened != direction;
}

/*
 * Guesses whether a TCP packet that has no flow comes from the server. It is for picking up connections mid-stream,
 * such as after a VM's migration.
 */
static __always_inline bool looks_like_reply(const struct datagram *ip)
{
	__u16 source = bpf_ntohs(ip->source_port);

	if (ip->protocol != IPPROTO_TCP || is_syn(ip))
		return false;
	return ip->tcp_flags & TCP_SYN || (source < FIRST_EPHEMERAL_PORT && source < bpf_ntohs(ip->destination_port));
}

/*
 * The verdict on a packet of a connection. It uses the connection's flow, or else evaluates the ACLs and creates one.
 */
__noinline int filter_connection(const struct address *address, const struct datagram *ip, __u32 direction)
{
	struct pkt_meta *meta = get_pkt_meta();

	if (!address || !ip || !meta)
		return DROP_KERNEL_ERROR;

	__u64 epoch = address->epoch;
	__u32 opened = direction, time = now();
	struct flow_key *key = &meta->flow;
	enum drop verdict;

	flow_key_of(key, address->nic, ip, direction == IN);

	struct flow *flow = bpf_map_lookup_elem(&flows, key);

	if (flow && flow->expires > time && !reopens_flow(flow, ip, direction)) {
		verdict = verdict_of(flow, address, ip, direction);
		if (!verdict || flow->opened == direction)
			refresh_flow(flow, ip, direction == IN, time);
		return verdict;
	}
	if ((verdict = evaluate_acls(address, ip, direction, false)))
		return verdict;
	if (ip->kind == ECHO_REPLY || ip->tcp_flags & TCP_RST)
		return PASS;
	if (looks_like_reply(ip)) {
		opened = !direction;
		if ((verdict = evaluate_acls(address, ip, opened, true)))
			return verdict;
	}
	if (!flow && !(flow = create_flow(key, opened, time, address->flow_limit)))
		/* The table is full. A NIC with no ACL and no flow limit can do without the flow. */
		return address->acl[OUT][0] | address->acl[OUT][1] | address->acl[IN][0] | address->acl[IN][1] | address->flow_limit ? DROP_FLOW_LIMIT : PASS;
	flow->opened = opened;
	flow->verdict = PASS;
	flow->seen[OUT] = flow->seen[IN] = 0;
	flow->epoch = epoch;
	refresh_flow(flow, ip, direction == IN, time);
	return PASS;
}

/*
 * The verdict on an ICMP error. One that relates to an allowed flow passes. Any other goes through the ACLs as plain
 * ICMP, and creates no flow.
 */
__noinline int filter_error(struct __sk_buff *skb, const struct address *address, const struct datagram *ip, __u32 direction)
{
	if (!address || !ip)
		return DROP_KERNEL_ERROR;

	struct datagram quoted = { .is_ipv6 = ip->is_ipv6 };

	if (!parse_datagram(skb, ip->payload, &quoted) && quotes_receiver(ip, &quoted)) {
		struct flow_key key;

		flow_key_of(&key, address->nic, &quoted, direction == OUT);

		struct flow *flow = bpf_map_lookup_elem(&flows, &key);

		if (flow && flow->expires > now() && !verdict_of(flow, address, &quoted, !direction))
			return PASS;
	}
	return evaluate_acls(address, ip, direction, false);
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
 * Fragment tracking. It saves the `verdict` on a first fragment, and applies it to the later ones, which have no ports.
 * A fragment that arrives before the first is matched against the rules that name no port. It is useless to the
 * receiver unless the first passes too.
 */
__noinline int filter_fragment(const struct address *address, const struct datagram *ip, __u32 direction, __u32 verdict)
{
	if (!address || !ip)
		return DROP_KERNEL_ERROR;

	struct fragment_key key;

	fragment_key_of(&key, address->nic, ip, direction);
	if (ip->frag == FIRST_FRAGMENT) {
		struct fragment first = { .expires = now() + FRAGMENT_SECONDS, .verdict = verdict };

		LRU_UPDATE(fragments, &key, &first, address->network, SHARED_FRAGMENTS);
		return verdict;
	}

	struct fragment *first = LRU_LOOKUP(fragments, &key);

	return first && first->expires > now() ? first->verdict : evaluate_acls(address, ip, direction, false);
}

/* The firewall's entry point: the verdict on a packet that leaves or enters a NIC by `address`. */
static __always_inline enum drop filter(struct __sk_buff *skb, const struct address *address, const struct datagram *ip,
					enum direction direction)
{
	enum drop verdict = PASS;

	if (ip->frag != LATER_FRAGMENT)
		verdict = ip->kind == ICMP_ERROR ? filter_error(skb, address, ip, direction) : filter_connection(address, ip, direction);
	return ip->frag == UNFRAGMENTED ? verdict : filter_fragment(address, ip, direction, verdict);
}
