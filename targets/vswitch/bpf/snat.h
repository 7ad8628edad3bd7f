/* SPDX-License-Identifier: MIT OR GPL-2.0-only */
/* The NAT stage for outbound packets: SNAT, and the replies of DNAT. */
#pragma once
#include "bpf/include/outer_headers.h"
#include "nat_rules.h"
#include "snat_ports.h"

/*
 * Whether a packet's destination may be reached through NAT. A guest may reply to a node, but not open a connection to
 * one.
 */
static __always_inline bool is_outside(struct pkt_meta *meta, const struct flow *flow)
{
	const struct ip *to = &meta->packet.ip.destination;

	if (is_unroutable(to) || is_in_prefixes(meta->address.network, to))
		return false;
	return !is_node(to) || (flow && flow->seen[IN] & SEEN_NODE);
}

/*
 * Whether a packet may get an SNAT port. A server's may not. It would leave from the wrong port, and the client's RST
 * would end the connection.
 */
__noinline int may_open_session(const struct pkt_meta *meta, const struct flow *flow)
{
	if (!meta)
		return false;

	const struct datagram *ip = &meta->packet.ip;

	if ((ip->kind != HAS_PORTS && ip->kind != ECHO_REQUEST) || ip->tcp_flags & TCP_RST)
		return false;
	/* In a virtual network, a UDP sender whose inbound rule has gone has no other way out. */
	return !flow || flow->opened == OUT || (ip->protocol != IPPROTO_TCP && !meta->port.segment);
}

#define BGP_PORT 179
#define BFD_PORT 3784
#define MULTIHOP_BFD_PORT 4784
/* The first and the last of the ports at which agents hear each other. */
#define FIRST_AGENT_PORT 7642
#define LAST_AGENT_PORT 7644

/* Whether a packet is of a protocol in which nodes and routers believe a node's address: VXLAN, BGP, BFD or their own. */
static __always_inline bool is_underlay_protocol(const struct datagram *ip)
{
	__u16 port = bpf_ntohs(ip->destination_port);

	if (ip->protocol == IPPROTO_TCP)
		return port == BGP_PORT;
	return ip->protocol == IPPROTO_UDP && (port == VXLAN_PORT || port == BFD_PORT || port == MULTIHOP_BFD_PORT ||
					       (port >= FIRST_AGENT_PORT && port <= LAST_AGENT_PORT));
}

/*
 * Puts the block for a connection's nth attempt into the action record. If all of the rule's blocks have been tried, it
 * counts that and returns false.
 */
__noinline int select_block(__u32 attempt)
{
	struct pkt_meta *meta = get_pkt_meta();
	struct translation *rule = meta ? find_outbound(key_of(meta)) : NULL;

	if (!meta || !rule)
		return false;

	struct action_record *record = record_of(meta);
	__u32 count = 1 + (rule->flags >> BLOCK_SHIFT);

	if (attempt < count) {
		/* Connections start at different blocks, so that few have to search one that is full. */
		__u32 index = ((record->key.local_port * 0x9e3779b1 >> 16) + attempt) % count;
		struct translation *block = index ? find_block(&record->key, index) : NULL;

		record->public.port = (block ?: rule)->port;
		return true;
	}

	struct budget *budget = bpf_map_lookup_elem(&budgets, &record->key.nic);

	if (budget)
		__sync_fetch_and_add(meta->packet.ip.is_ipv6 ? &budget->exhaustions[1] : &budget->exhaustions[0], 1);
	return false;
}

/* Applies the SNAT rule to a packet that is routed out of the network and has no session. `flow` is live or NULL. */
static __always_inline enum drop apply_snat_rule(struct pkt_meta *meta, struct flow *flow)
{
	struct action_record *record = record_of(meta);
	struct translation *rule = find_outbound(&record->key);

	if (!rule || !is_outside(meta, flow))
		return DROP_NO_ROUTE;
	record->public = *rule;
	record->public.flags = (rule->flags & ((1 << BLOCK_SHIFT) - 1)) | HAS_SESSION;
	if (rule->flags & ONE_TO_ONE) {
		record->public.port = record->key.local_port;
		if (flow && meta->relation != UNTRACKED && !has_public_side(flow, record))
			begin_session(meta, flow);
		return PASS;
	}
	if (is_in_prefixes(0, &meta->packet.ip.destination))
		return DROP_NO_ROUTE;
	if (is_underlay_protocol(&meta->packet.ip) && is_node(&rule->address))
		return DROP_NO_ROUTE;
	if (!may_open_session(meta, flow))
		return DROP_NO_TRANSLATION;
	if (!flow)
		return DROP_FLOW_LIMIT;
#pragma nounroll
	for (int attempt = 0; attempt <= MAX_SNAT_BLOCKS && select_block(attempt); attempt++)
		if (allocate_snat_port(flow))
			return PASS;
	return DROP_NO_PORT;
}

/*
 * Adds STEP_SNAT to the action, if the flow's session or else an SNAT rule applies. Only a packet that `may_leave` can
 * use a rule: one that was sent to the router, for an address outside the network.
 */
__noinline int snat_stage(struct flow *flow, __u32 may_leave)
{
	struct pkt_meta *meta = get_pkt_meta();
	enum drop drop;

	if (!meta)
		return DROP_KERNEL_ERROR;
	if (!is_live(flow, meta->time))
		flow = NULL;
	if (flow && has_session(flow) && !is_session_allowed(key_of(meta), flow))
		end_session(flow);
	if (flow && has_session(flow))
		read_public_side(record_of(meta), flow);
	else if (meta->address.nat == FLOATING)
		return DROP_SOURCE_ADDRESS;
	else if (!may_leave)
		return PASS;
	else if ((drop = apply_snat_rule(meta, flow)))
		return drop;
	add_steps(meta, STEP_SNAT);
	return PASS;
}

/* Whether the action translates the packet for the outside, so that it leaves by the uplink. */
static __always_inline bool leaves_by_nat(const struct action_record *record)
{
	return record->action.steps & STEP_SNAT && !(record->public.flags & INTERNAL);
}
