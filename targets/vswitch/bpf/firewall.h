/* SPDX-License-Identifier: MIT OR GPL-2.0-only */
/* The firewall stage. The ACLs are evaluated for a connection's first packet, and its flow keeps the verdict. */
#pragma once
#include "acl.h"
#include "half_open.h"

#define FIRST_EPHEMERAL_PORT 32768
/* The ports of NFS and of its mount daemon. Their clients connect from privileged ports, which are lower. */
#define NFS_PORT 2049
#define MOUNTD_PORT 20048
#define FIRST_UNPRIVILEGED_PORT 1024

/* Evaluates the ACLs for the packet's connection, as if its first packet had gone in the direction `opened`. */
static __always_inline enum drop judge(struct pkt_meta *meta, __u32 opened)
{
	return evaluate_acls(key_of(meta), opened, connection_has_ports(meta), meta->has_quoted);
}

/*
 * A flow's verdict, which is evaluated again if the ACLs have changed. A denied flow stays in the table. Otherwise the
 * other side's next packet would reopen it in the direction that is allowed.
 */
static __always_inline enum drop verdict_of(struct pkt_meta *meta, struct flow *flow)
{
	__u64 epoch = meta->address.epoch;

	if (flow->epoch == epoch)
		return flow->verdict;

	enum drop verdict = judge(meta, flow->opened);

	if (verdict != DROP_ACL_MISSING) {
		flow->verdict = verdict;
		/* The verdict must be stored before the epoch that makes it valid. */
		asm volatile("" ::: "memory");
		flow->epoch = epoch;
	}
	return verdict;
}

/*
 * Whether a packet starts a new connection with a live flow's 5-tuple. A SYN does not if the flow is established, as
 * anyone could end a connection that way.
 */
static __always_inline bool reopens_flow(const struct flow *flow, const struct datagram *ip, __u32 direction)
{
	if (is_syn(ip))
		return flow->verdict || is_closed(flow) || (flow->opened != direction && !is_established(flow));
	/* The key has no ICMP type or code, so the flow of one request says nothing of another. */
	if (ip->kind == ECHO_REQUEST)
		return flow->opened != direction || ip->icmp_code;
	return is_icmp(ip) && ip->kind == OTHER && flow->opened == direction;
}

/*
 * Guesses whether a TCP packet that has no flow comes from the server. It is for picking up connections mid-stream,
 * such as after a VM's migration.
 */
static __always_inline bool looks_like_reply(const struct datagram *ip)
{
	__u16 source = bpf_ntohs(ip->source_port), destination = bpf_ntohs(ip->destination_port);

	if (ip->protocol != IPPROTO_TCP || is_syn(ip))
		return false;
	if (ip->tcp_flags & TCP_SYN)
		return true;
	if (source < FIRST_UNPRIVILEGED_PORT && (destination == NFS_PORT || destination == MOUNTD_PORT))
		return false;
	return source < FIRST_EPHEMERAL_PORT && source < destination;
}

static __always_inline bool needs_flows(const struct address *address)
{
	return address->acl[OUT][0] | address->acl[IN][0] | address->flow_limit;
}

/* Starts tracking a connection that the ACLs allow. `flow` is an earlier one with the same key, or NULL. */
static __always_inline enum drop open_flow(struct pkt_meta *meta, struct flow *flow, __u32 opened)
{
	/* A guest that uses a 5-tuple again keeps its SNAT port, so that the server sees the same 5-tuple too. */
	if (flow && !(is_live(flow, meta->time) && flow->flags & SNAT_PORT && (opened == OUT || record_of(meta)->public.flags & SNAT_PORT)))
		end_session(flow);
	if (!flow && opened == IN && add_half_open())
		flow = find_any_flow(meta);
	if (!flow && !(flow = create_flow(meta, opened, meta->address.network, meta->address.flow_limit, false)))
		return needs_flows(&meta->address) ? DROP_FLOW_LIMIT : PASS;
	flow->opened = opened;
	flow->verdict = PASS;
	flow->seen[OUT] = flow->seen[IN] = 0;
	flow->tracking[OUT] = flow->tracking[IN] = 0;
	flow->remembers_port = meta->address.nat && opened == OUT &&
			       has_room_to_spare(meta->address.nic, meta->address.network, meta->address.flow_limit);
	flow->epoch = meta->address.epoch;
	flow->expires = meta->time + UNANSWERED;
	note_change(meta, flow);
	meta->relation = OPENS;
	add_steps(meta, STEP_TRACK);
	return PASS;
}

/*
 * Handles the SYN-ACK which shows that both ends have given up an established connection for a new one. If the new one
 * needs another translation, the flow just ends, and the SYN's next retransmission opens it.
 */
static __always_inline enum drop restart_flow(struct pkt_meta *meta, struct flow *flow, __u32 opened)
{
	if (OF(flow->tracking, opened == IN) & SYN_CLASHES || (flow->opened != opened && has_session(flow))) {
		flow->expires = 0;
		return DROP_NO_TRANSLATION;
	}
	if (flow->opened != opened)
		flow->epoch = 0;
	flow->opened = opened;
	flow->seen[OUT] &= SEEN_PACKET;
	flow->seen[IN] &= SEEN_PACKET | SEEN_NODE;
	flow->tracking[OUT] = flow->tracking[IN] = 0;
	note_change(meta, flow);
	return PASS;
}

/* The verdict on a packet of a live flow. */
static __always_inline enum drop filter_tracked(struct pkt_meta *meta, struct flow *flow, __u32 direction)
{
	const struct datagram *ip = &meta->packet.ip;
	bool intrudes = is_syn(ip) && is_established(flow);
	enum drop verdict = answers_pending_syn(flow, ip, direction == IN) ? restart_flow(meta, flow, !direction) : PASS;

	if (verdict)
		return verdict;
	verdict = intrudes && flow->opened != direction ? judge(meta, direction) : verdict_of(meta, flow);
	meta->relation = intrudes ? INTRUDES : CONTINUES;
	if (!verdict || flow->opened == direction)
		add_steps(meta, STEP_TRACK);
	return verdict;
}

/*
 * The verdict on an ICMP error. One that relates to an allowed flow passes. Any other goes through the ACLs as plain
 * ICMP, and creates no flow.
 */
static __always_inline enum drop filter_error(struct pkt_meta *meta, struct flow *flow, __u32 direction)
{
	if (meta->has_quoted && is_live(flow, meta->time) && !verdict_of(meta, flow))
		return PASS;
	flow_key_of(&meta->other, key_of(meta)->nic, &meta->packet.ip, direction == IN);
	if (direction == IN)
		meta->other.local = key_of(meta)->local;
	load_tags(meta, &meta->other);
	return evaluate_acls(&meta->other, direction, false, false);
}

/* ACLs see a link-local address as the NIC that has the frame's MAC, so a flow's verdict holds only for that MAC. */
static __always_inline void tie_verdict_to_mac(struct pkt_meta *meta)
{
	const struct mac *mac = is_inbound(meta) ? &meta->packet.ethernet.source : &meta->packet.ethernet.destination;

	meta->address.epoch ^= (__u64)mac->word[0] << 32 | (__u64)mac->word[1] << 16 | mac->word[2];
}

/* Gives the verdict on a packet, and opens its flow if it has none. `flow` is what has the packet's key, or NULL. */
__noinline int firewall_stage(struct flow *flow)
{
	struct pkt_meta *meta = get_pkt_meta();

	if (!meta)
		return DROP_KERNEL_ERROR;

	const struct datagram *ip = &meta->packet.ip;
	__u32 direction = is_inbound(meta), opened = direction;
	enum drop verdict;

	if (is_link_local(&key_of(meta)->remote))
		tie_verdict_to_mac(meta);
	/* Likewise a verdict holds only while both ends keep their tags. */
	load_tags(meta, key_of(meta));
	meta->address.epoch ^= meta->local_tags + 3 * meta->remote_tags;
	/* A fragment that comes before the first has no ports, so only the rules that name none can match it. */
	if (ip->frag == LATER_FRAGMENT)
		return meta->has_first_fragment ? meta->first_verdict : judge(meta, direction);
	if (ip->kind == ICMP_ERROR)
		return filter_error(meta, flow, direction);
	if (is_live(flow, meta->time) && !reopens_flow(flow, ip, direction))
		return filter_tracked(meta, flow, direction);
	if ((verdict = judge(meta, direction)))
		return verdict;
	if (ip->kind == ECHO_REPLY || ip->tcp_flags & TCP_RST)
		return PASS;
	if (looks_like_reply(ip) && (verdict = judge(meta, opened = !direction)))
		return verdict;
	return open_flow(meta, flow, opened);
}
