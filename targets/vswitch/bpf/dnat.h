/* SPDX-License-Identifier: MIT OR GPL-2.0-only */
/* The NAT stages for inbound packets: DNAT, and the replies of SNAT. */
#pragma once
#include "bpf/include/outer_headers.h"
#include "nat_rules.h"

/* The most client ports that are tried for a connection whose private 5-tuple is taken. */
#define MAX_CLIENT_PORTS 8
/* The distance between them. A client's other connections often have the ports next to this one's. */
#define CLIENT_PORT_STRIDE 2003

/* Records the packet's destination as its public side. */
static __always_inline void set_public_side(struct action_record *record, __u16 idle_seconds, __u16 flags)
{
	record->public.address = record->key.local;
	record->public.port = record->key.local_port;
	record->public.idle_seconds = idle_seconds;
	record->public.flags = flags | HAS_SESSION;
	record->client_port = record->key.remote_port;
}

/* Changes the record's key to that of the flow which a binding leads to. Returns that flow, or NULL if there is none. */
static __always_inline struct flow *find_bound_flow(struct pkt_meta *meta)
{
	struct action_record *record = record_of(meta);
	struct snat_binding *binding = meta->packet.ip.kind == ECHO_REQUEST ? NULL : bpf_map_lookup_elem(&leases, &record->key);

	if (!binding)
		return NULL;
	meta->other = record->key;
	follow_binding(&meta->other, &binding->private, binding->ports);

	struct flow *flow = bpf_map_lookup_elem(&flows, &meta->other);

	if (!is_live(flow, meta->time) || !(flow->flags & (SNAT_PORT | MAPS_CLIENT_PORT)))
		return NULL;
	meta->version = flow->version;
	set_public_side(record, flow->idle_seconds, flow->flags);
	/* A new connection needs no mapped port just because the last one did. */
	if (!has_public_side(flow, record) || (flow->flags & MAPS_CLIENT_PORT && is_syn(&meta->packet.ip) && is_closed(flow))) {
		record->public.flags = 0;
		return NULL;
	}
	record->key = meta->other;
	return flow;
}

/* Changes the record's key to the private side of the packet's DNAT rule. Returns whether there is a rule. */
__noinline int apply_dnat_rule(void)
{
	struct pkt_meta *meta = get_pkt_meta();

	if (!meta)
		return false;

	struct action_record *record = record_of(meta);
	struct flow_key *key = &record->key;
	struct translation *rule = find_inbound(key->nic, &key->local, key->protocol, key->local_port);

	if (!rule)
		return false;
	set_public_side(record, rule->idle_seconds, rule->flags);
	/* Hairpin: a guest drops packets from its own address, so the source becomes the VIP. */
	if (same_ip(&key->remote, &rule->address)) {
		key->remote = key->local;
		record->public.flags |= HAIRPIN;
	}
	key->local = rule->address;
	if (rule->port && meta->kind == HAS_PORTS)
		key->local_port = rule->port;
	return true;
}

/*
 * Whether a packet from outside has a source inside the network. It would match ACL rules for neighbours and health
 * checks.
 */
static __always_inline bool spoofs_internal_source(__u64 network, const struct datagram *ip)
{
	if (find_endpoint(network, &ip->source))
		return true;
	/* ICMP errors are exempt: they are needed, and the underlay's routers may have any address. */
	if (ip->kind == ICMP_ERROR && ip->frag == UNFRAGMENTED)
		return false;
	return is_unroutable(&ip->source) || is_in_prefixes(network, &ip->source);
}

/* Checks a packet that has come to a public side, finds the private address's policy, and adds STEP_DNAT. */
__noinline int dnat_stage(void)
{
	struct pkt_meta *meta = get_pkt_meta();

	if (!meta)
		return DROP_KERNEL_ERROR;

	const struct datagram *ip = &meta->packet.ip;
	struct address *address = find_address(key_of(meta)->nic, &key_of(meta)->local);
	__u16 flags = record_of(meta)->public.flags;

	if (ip->frag == LATER_FRAGMENT && !meta->has_first_fragment && !(flags & ONE_TO_ONE))
		return DROP_NO_TRANSLATION;
	if (!address)
		return flags & SNAT_PORT ? DROP_WRONG_ADDRESS : DROP_SOURCE_ADDRESS;
	if (!(flags & (INTERNAL | SNAT_PORT)) && !(address->vni & ON_VLAN) && spoofs_internal_source(address->network, ip))
		return DROP_SOURCE_ADDRESS;
	set_policy(meta, address);
	add_steps(meta, STEP_DNAT);
	return PASS;
}

/*
 * Gives a new connection another client port if its private 5-tuple belongs to an established one, which came to
 * another front end or directly. Returns whether it has changed the record's key.
 */
__noinline int map_client_port(const struct flow *flow)
{
	struct pkt_meta *meta = get_pkt_meta();

	if (!meta || !is_live(flow, meta->time) || !is_established(flow))
		return false;

	struct action_record *record = record_of(meta);

	if (has_public_side(flow, record) || record->public.flags & (SNAT_PORT | HAIRPIN | MAPS_CLIENT_PORT))
		return false;
	meta->other = record->key;
	for (int i = 1; i <= MAX_CLIENT_PORTS; i++) {
		meta->other.remote_port = bpf_htons(DYNAMIC_PORTS | (bpf_ntohs(record->client_port) + i * CLIENT_PORT_STRIDE));
		if (is_live(bpf_map_lookup_elem(&flows, &meta->other), meta->time))
			continue;
		record->key.remote_port = meta->other.remote_port;
		/* 1:1 NAT needs a session too once it changes a port. */
		if (record->public.flags & ONE_TO_ONE)
			record->public.idle_seconds = ANSWERED;
		record->public.flags = (record->public.flags | MAPS_CLIENT_PORT) & ~ONE_TO_ONE;
		return true;
	}
	return false;
}

/* Replaces the flow's public side with the packet's. Returns whether there was room. */
static __always_inline bool replace_session(struct pkt_meta *meta, struct flow *flow)
{
	struct snat_binding binding = binding_for(key_of(meta));

	end_session(flow);
	if (!record_of(meta)->public.flags)
		return true;
	begin_session(meta, flow);
	if (!(flow->flags & MAPS_CLIENT_PORT))
		return true;
	meta->other = *key_of(meta);
	to_binding_key(&meta->other, flow);
	return !bpf_map_update_elem(&leases, &meta->other, &binding, BPF_ANY);
}

/*
 * Makes the flow's replies leave as this packet came: from its public side, or untranslated if it has none. It runs
 * once the ACLs have allowed the packet, for an address that has NAT.
 */
__noinline int session_stage(struct flow *flow)
{
	struct pkt_meta *meta = get_pkt_meta();

	if (!meta)
		return DROP_KERNEL_ERROR;

	const struct datagram *ip = &meta->packet.ip;
	struct action_record *record = record_of(meta);
	__u16 flags = record->public.flags;

	if (ip->frag == LATER_FRAGMENT || ip->kind == ICMP_ERROR || flags & SNAT_PORT)
		return PASS;

	/* Replies to a node's address would leave by the uplink, so that source is believed only through a MUX. */
	bool is_from_node = flags && !(flags & INTERNAL) && is_node(&ip->source);

	if (is_from_node && !meta->packet.is_from_mux)
		return DROP_SOURCE_ADDRESS;
	if (!flow || meta->relation == UNTRACKED)
		return !flags || flags & ONE_TO_ONE || ip->tcp_flags & TCP_RST || ip->kind == ECHO_REPLY ? PASS : DROP_FLOW_LIMIT;
	if (is_from_node) {
		record->action.conditions |= IF_FROM_MUX;
		if (flags & ONE_TO_ONE && flow->opened == IN && !(flow->seen[IN] & SEEN_NODE)) {
			flow->seen[IN] |= SEEN_NODE;
			note_change(meta, flow);
		}
	}

	bool is_same = flags ? has_public_side(flow, record) : !flow->flags;

	if (meta->relation == INTRUDES) {
		flow->tracking[IN] = is_same ? flow->tracking[IN] & ~SYN_CLASHES : flow->tracking[IN] | SYN_CLASHES;
	} else if (is_same) {
		if (flags && (flow->flags != flags || flow->idle_seconds != record->public.idle_seconds))
			begin_session(meta, flow);
	} else if (ip->protocol == IPPROTO_TCP && !is_syn(ip) &&
		   (ip->tcp_flags & TCP_RST || !is_plausible(flow, ip, true) || (has_session(flow) && (!flags || flags & ONE_TO_ONE)))) {
		/* A stray segment must not change how the connection is translated. */
		meta->is_cacheable = false;
	} else if (!replace_session(meta, flow)) {
		return DROP_FLOW_LIMIT;
	}
	return PASS;
}
