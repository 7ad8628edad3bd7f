/* SPDX-License-Identifier: MIT OR GPL-2.0-only */
/* The pipeline for packets that a local NIC receives, wherever they come from. */
#pragma once
#include <linux/if_packet.h>
#include <linux/pkt_cls.h>

#include "action_cache.h"
#include "connection_key.h"
#include "dnat.h"
#include "execute.h"
#include "firewall.h"
#include "fragments.h"
#include "second_chance.h"

/* Finds the policy for a packet that needs no NAT. */
__noinline int destination_stage(void)
{
	struct pkt_meta *meta = get_pkt_meta();

	if (!meta)
		return DROP_KERNEL_ERROR;

	const struct fdb_entry *fdb = &meta->receiver;
	const struct ip *to = &meta->packet.ip.destination;
	bool to_all = is_multicast_mac(&meta->packet.ethernet.destination);
	struct address *address = find_address(fdb->nic, to_all ? &fdb->ip : to);

	if (!address && !to_all)
		address = find_wildcard(fdb->nic, to);
	if (!address && is_link_local(to) && !find_endpoint(tenant_of(fdb->nic), to))
		address = find_link_local(fdb->nic, &meta->packet.ethernet.destination);
	if (!address || (address->nat == FLOATING && !to_all))
		return DROP_WRONG_ADDRESS;
	if (address->flags & (UNMANAGED | BRIDGES_DHCP) && answers_request(address, &meta->packet.ip))
		return decide_output(meta, OUTPUT_NIC);
	/* A broadcast frame must not carry a unicast packet, which would escape the ACLs of the NIC's other addresses. */
	if (to_all && !(address->flags & UNMANAGED) && !is_multicast(to) && !same_ip(to, &address->broadcast))
		return DROP_WRONG_ADDRESS;
	set_policy(meta, address);
	return PASS;
}

/* Whether a packet may be for a public side: it has the NIC's MAC, but none of its private addresses. */
static __always_inline bool may_be_translated(struct pkt_meta *meta)
{
	if (is_multicast_mac(&meta->packet.ethernet.destination))
		return false;

	struct address *address = find_address(meta->receiver.nic, &meta->packet.ip.destination);

	return !address || address->nat == FLOATING;
}

/* The inbound stages, in their order. Returns the packet's flow, which they may have opened. */
static __always_inline struct flow *run_ingress_stages(struct pkt_meta *meta, struct flow *flow)
{
	struct action_record *record = record_of(meta);
	int outcome = record->public.flags ? dnat_stage() : destination_stage();

	meta->is_cacheable = true;
	if (!outcome && record->public.flags && is_syn(&meta->packet.ip) && map_client_port(flow))
		flow = find_flow(meta);
	if (!outcome)
		outcome = firewall_stage(flow);
	if (!flow && meta->relation == OPENS)
		flow = opened_flow(meta);
	if (!outcome && meta->address.nat)
		outcome = session_stage(flow);
	if (!outcome && !is_multicast_mac(&meta->packet.ethernet.destination))
		mirror_stage(meta);
	record->action.verdict = outcome == DECIDED ? PASS : outcome;
	store_action(flow);
	return flow;
}

/* Fills the action record of an inbound packet, from its flow or else by the stages. Returns that flow, or NULL. */
static __always_inline struct flow *decide_ingress(struct __sk_buff *skb, struct pkt_meta *meta)
{
	set_connection_key(skb, meta, IN);

	struct flow *flow = find_any_flow(meta);

	if (load_action(flow))
		return flow;
	if (may_be_translated(meta)) {
		struct flow *bound = find_bound_flow(meta);

		if (bound || apply_dnat_rule()) {
			flow = bound ?: find_any_flow(meta);
			if (must_return(meta, flow)) {
				record_of(meta)->action.verdict = RETURNED;
				return NULL;
			}
			if (load_action(flow))
				return flow;
		}
	}
	return run_ingress_stages(meta, flow);
}

/* Whether a packet that satisfies `is_link_control` reaches the receiver whatever its ACLs say. */
__noinline int bypasses_policy(struct __sk_buff *skb)
{
	struct pkt_meta *meta = get_pkt_meta();

	if (!meta)
		return false;
	if (!(meta->receiver.flags & BRIDGED))
		return is_guests_discovery(skb, tenant_of(meta->receiver.nic));
	if (!stays_on_link(&meta->packet))
		return false;
	if (meta->packet.ip.icmp_type == ROUTER_ADVERTISEMENT)
		note_router();
	return true;
}

/* Applies the receiver's policy to the parsed packet, and counts it. Returns PASS, CONSUMED, RETURNED or a reason to drop. */
static __always_inline int ingress(struct __sk_buff *skb, struct pkt_meta *meta)
{
	const struct fdb_entry *fdb = &meta->receiver;
	const struct packet *packet = &meta->packet;
	int drop = fdb->ifindex ? PASS : DROP_PORT_BLOCKED;

	begin_record(meta, fdb->nic, IN);
	if (!drop && fdb->flags & RELAYS_DHCP && is_reply_for_receiver(skb) &&
	    (drop = punt_to_agent(skb, fdb->nic, FROM_SERVER)) == CONSUMED)
		return CONSUMED;
	if (!drop && !(is_link_control(packet) && bypasses_policy(skb))) {
		struct flow *flow = decide_ingress(skb, meta);

		if (record_of(meta)->action.verdict == RETURNED)
			return RETURNED;
		if (holds_fragment(skb, meta))
			return CONSUMED;
		drop = execute(skb, flow);
		if (!drop && meta->is_half_open)
			drop = promote_flow(flow);
	}
	count(fdb->nic, IN, skb->len, packet, drop);
	return drop;
}

/* Sends a packet out of a port, with the mark that `to_port` lets through. */
static __always_inline int send_to_port(struct __sk_buff *skb, __u32 ifindex)
{
	skb->mark = MARK_FROM_SWITCH;
	return bpf_redirect(ifindex, 0);
}

/* Hands a packet to a local NIC, by the fastest way that its port allows. */
static __always_inline int enter_port(struct __sk_buff *skb, const struct fdb_entry *fdb)
{
	if (!(fdb->flags & HAS_PEER))
		return send_to_port(skb, fdb->ifindex);
	/* bpf_redirect_peer skips the veth's queue, and with it the step that sets the packet type from the MAC. */
	if (skb->pkt_type != PACKET_HOST)
		bpf_skb_change_type(skb, PACKET_HOST);
	skb->mark = 0;
	return bpf_redirect_peer(fdb->ifindex, 0);
}

/* Delivers the parsed packet to the receiver in `pkt_meta`, if its policy allows. Returns the tc action. */
__noinline int deliver(struct __sk_buff *skb)
{
	struct pkt_meta *meta = get_pkt_meta();

	if (!meta)
		return TC_ACT_SHOT;
	if (meta->packet.is_balanced && is_query(&meta->packet.ethernet.source))
		return return_packet(skb, has_connection(skb) ? MINE : NOT_MINE);

	int outcome = ingress(skb, meta);

	if (outcome == RETURNED)
		return return_packet(skb, NOT_MINE);
	return outcome ? TC_ACT_SHOT : enter_port(skb, &meta->receiver);
}

/* A result that is no tc action: the packet is for the receiver in `pkt_meta`, and the entry point must `deliver` it. */
#define TO_RECEIVER 100

static __always_inline int to_receiver(struct pkt_meta *meta, const struct fdb_entry *fdb)
{
	meta->receiver = *fdb;
	return TO_RECEIVER;
}

/* Ends an entry point. Calling `deliver` only from there keeps the chains of calls short. */
static __always_inline int finish(struct __sk_buff *skb, int action)
{
	return action == TO_RECEIVER ? deliver(skb) : action;
}
