/* SPDX-License-Identifier: MIT OR GPL-2.0-only */
/* Address translation: after the outbound ACLs and before the inbound ones, so that rules see private addresses. */
#pragma once
#include "firewall.h"
#include "rewrite.h"
#include "session.h"

/* Besides a reason to drop, translating may end in this: the packet goes out by the uplink. */
#define LEAVES (DROP_SLOTS + 2)

static __always_inline struct passage *begin_passage(struct __sk_buff *skb, __u64 nic, const struct datagram *ip,
						     enum direction direction)
{
	struct passage *passage = get_passage();

	if (passage) {
		find_connection(skb, ip, nic, direction == IN);
		if (ip->part != WHOLE)
			fragment_key_of(&passage->datagram, nic, ip, direction);
	}
	return passage;
}

/* Gives a later fragment the addresses that its first got. Returns that one's outcome, or -1 if there was none. */
static __always_inline int follow_first(struct __sk_buff *skb, const struct passage *passage, struct datagram *ip)
{
	struct translated_fragment *first = RECALL(translated_fragments, &passage->datagram);

	if (!first || first->expires <= now())
		return -1;
	if (rewrite(skb, ip, SOURCE, &first->source, SAME_PORT) || rewrite(skb, ip, DESTINATION, &first->destination, SAME_PORT))
		return DROP_KERNEL_ERROR;
	return first->outcome;
}

/* Notes what became of a first fragment, for the later ones. */
__noinline int lead_later(const struct datagram *ip, int outcome)
{
	struct passage *passage = get_passage();

	if (!ip || !passage)
		return 0;

	struct translated_fragment first = { ip->source, ip->destination, now() + FRAGMENT_SECONDS, outcome };

	REMEMBER(translated_fragments, &passage->datagram, &first, tenant_of(passage->datagram.nic), SHARED_FRAGMENTS);
	return 0;
}

static __always_inline int finish(const struct datagram *ip, int outcome)
{
	if (ip->part == FIRST_FRAGMENT)
		lead_later(ip, outcome);
	return outcome;
}

/* The rule for a port of a public address, else that for the protocol, else that for everything. */
static __always_inline struct translation *find_inbound(__u64 nic, const struct ip *public, __u8 protocol, __be16 port)
{
	struct rule_at key = { .nic = nic, .public = *public, .port = port, .protocol = protocol };
	struct translation *rule = has_ports(protocol) ? bpf_map_lookup_elem(&inbound, &key) : NULL;

	key.port = 0;
	rule = rule ?: bpf_map_lookup_elem(&inbound, &key);
	key.protocol = 0;
	return rule ?: bpf_map_lookup_elem(&inbound, &key);
}

static __always_inline struct translation *find_outbound(const struct flow_key *from)
{
	struct outlet_key key = { .nic = from->nic, .private = from->local };
	struct translation *rule = bpf_map_lookup_elem(&outbound, &key);

	key.protocol = from->protocol;
	return rule ?: bpf_map_lookup_elem(&outbound, &key);
}

/* Whether today's rules still give a session its public side. They may since have given it to another tenant. */
static __always_inline bool is_granted(const struct flow_key *key, const struct session *session)
{
	if (!(session->flags & LEASED))
		return find_inbound(key->nic, &session->public, key->protocol, session->port);

	struct translation *rule = find_outbound(key);

	return rule && same_ip(&rule->address, &session->public) &&
	       (__u16)(bpf_ntohs(session->port) - bpf_ntohs(rule->port)) < rule->ports;
}

/* Linux 6.1 takes a key only from the stack or from a map. */
static __always_inline bool is_node(const struct ip *on_stack)
{
	struct config *config = get_config();

	return !config || is_this_host(config, on_stack) || bpf_map_lookup_elem(&nodes, on_stack);
}

/* Whether a destination is one that NAT leads to. A guest may answer a node of the fabric, and not call one. */
__noinline int is_outside(__u64 network, const struct datagram *ip)
{
	struct passage *passage = get_passage();

	if (!passage || !ip || is_local_in_scope(&ip->destination) || is_in_prefixes(network, &ip->destination))
		return false;

	struct flow_key *key = &passage->key;
	struct ip node = ip->destination;

	if (!is_node(&node))
		return true;

	/* The firewall has an echo's identifier on both sides. */
	passage->other = *key;
	if (ip->kind == ECHO_REPLY)
		passage->other.remote_port = key->local_port;

	struct flow *flow = bpf_map_lookup_elem(&flows, &passage->other);

	return flow && flow->seen[IN] & SEEN_NODE && flow->expires > now() && same_ip(&key->remote, &node);
}

/* For a packet with no session that is routed out of the network. */
__noinline int leave(struct __sk_buff *skb, struct datagram *ip, const struct address *at)
{
	struct passage *passage = get_passage();
	struct translation *rule = passage ? find_outbound(&passage->key) : NULL;

	if (!ip || !at || !rule || !is_outside(at->network, ip))
		return DROP_NO_ROUTE;
	if (rule->flags & ONE_TO_ONE)
		return rewrite(skb, ip, SOURCE, &rule->address, SAME_PORT) ? DROP_KERNEL_ERROR : LEAVES;
	if (is_in_prefixes(0, &ip->destination))
		return DROP_NO_ROUTE;
	/* A server's packet would leave from the wrong port, and the client's reset would then end the connection. */
	if ((ip->kind != HAS_PORTS && ip->kind != ECHO_REQUEST) || ip->tcp_flags & TCP_RST || seems_a_reply(ip))
		return DROP_NO_TRANSLATION;
	if (open_session(rule))
		return DROP_FLOW_LIMIT;
	return lease_port(bpf_ntohs(rule->port), rule->ports) ? DROP_NO_PORT : PASS;
}

/* For a packet from a NIC. It `may_leave` if it was sent to the router, for no address of the network. */
__noinline int translate_out(struct __sk_buff *skb, struct datagram *ip, const struct address *at, __u32 may_leave)
{
	struct passage *passage = ip && at ? begin_passage(skb, at->nic, ip, OUT) : NULL;
	int outcome;

	if (!passage)
		return DROP_KERNEL_ERROR;
	if (ip->part == LATER_FRAGMENT && (outcome = follow_first(skb, passage, ip)) >= 0)
		return outcome;

	struct session *session = ip->part == LATER_FRAGMENT ? NULL : live_session(&passage->key);

	if (session && (!is_granted(&passage->key, session) || (is_syn(ip) && !(session->flags & LEASED)))) {
		session->expires = 0;
		session = NULL;
	}
	if (!session) {
		outcome = at->nat == FLOATING ? DROP_SOURCE_ADDRESS : may_leave ? leave(skb, ip, at) : PASS;
		if (outcome || !may_leave)
			return finish(ip, outcome);
		if (!(session = live_session(&passage->key)))
			return DROP_KERNEL_ERROR;
	}
	touch_session(skb, session, ip, false);
	if (rewrite(skb, ip, SOURCE, &session->public, session->port) ||
	    (session->flags & HAIRPIN && rewrite(skb, ip, DESTINATION, &passage->key.local, SAME_PORT)))
		return DROP_KERNEL_ERROR;
	return finish(ip, session->flags & INTERNAL ? PASS : LEAVES);
}

/* For a reply to a connection that outbound NAT let out. Returns -1 if it is none. */
static __always_inline int follow_lease(struct __sk_buff *skb, struct passage *passage, struct datagram *ip)
{
	struct lease *lease = ip->kind == ECHO_REQUEST ? NULL : bpf_map_lookup_elem(&leases, &passage->key);

	if (!lease)
		return -1;

	struct flow_key *key = &passage->other;

	*key = passage->key;
	key->local = lease->private;
	key->local_port = lease->port;

	struct session *session = live_session(key);

	if (!session || !(session->flags & LEASED) || session->port != passage->key.local_port ||
	    !same_ip(&session->public, &passage->key.local))
		return -1;
	touch_session(skb, session, ip, true);
	passage->public.flags = LEASED;
	return rewrite(skb, ip, DESTINATION, &key->local, key->local_port) ? DROP_KERNEL_ERROR : PASS;
}

/* From outside, an address of the network would pass the rules for its neighbours and its probes. */
__noinline int poses_as_insider(__u64 network, const struct datagram *ip)
{
	if (!ip || find_endpoint(network, &ip->source))
		return true;
	/* The underlay's routers may have any address, and their errors are needed. */
	if (ip->kind == ICMP_ERROR && ip->part == WHOLE)
		return false;
	return is_local_in_scope(&ip->source) || is_in_prefixes(network, &ip->source);
}

__noinline int follow_rule(struct __sk_buff *skb, struct datagram *ip)
{
	struct passage *passage = get_passage();

	if (!passage || !ip)
		return DROP_KERNEL_ERROR;

	struct flow_key *key = &passage->key;
	struct translation *rule = find_inbound(key->nic, &key->local, key->protocol, key->local_port);

	if (!rule)
		return DROP_WRONG_ADDRESS;
	if (ip->part == LATER_FRAGMENT && !(rule->flags & ONE_TO_ONE))
		return DROP_NO_TRANSLATION;

	struct address *at = find_address(key->nic, &rule->address);

	if (!at || (!(rule->flags & INTERNAL) && !(at->vni & ON_VLAN) && poses_as_insider(at->network, ip)))
		return DROP_SOURCE_ADDRESS;
	passage->public = *rule;
	passage->public.address = key->local;
	passage->public.port = key->local_port;
	if (rewrite(skb, ip, DESTINATION, &rule->address, rule->port ?: SAME_PORT))
		return DROP_KERNEL_ERROR;
	if (!same_ip(&ip->source, &ip->destination))
		return PASS;
	/* A guest takes no packet from its own address, so the VIP stands in. */
	passage->public.flags |= HAIRPIN;
	return rewrite(skb, ip, SOURCE, &passage->public.address, SAME_PORT) ? DROP_KERNEL_ERROR : PASS;
}

/* For a packet that has a NIC's MAC, and none of its private addresses. */
__noinline int translate_in(struct __sk_buff *skb, struct datagram *ip, __u64 nic)
{
	struct passage *passage = ip ? begin_passage(skb, nic, ip, IN) : NULL;

	if (!passage)
		return DROP_KERNEL_ERROR;

	int outcome = ip->part == LATER_FRAGMENT ? follow_first(skb, passage, ip) : follow_lease(skb, passage, ip);

	return finish(ip, outcome < 0 ? follow_rule(skb, ip) : outcome);
}

/* For a packet that the ACLs let in, to an address that takes part in NAT: says how its replies go back. */
__noinline int note_arrival(struct __sk_buff *skb, const struct datagram *ip, __u64 nic, __u32 was_translated)
{
	struct passage *passage = get_passage();

	if (!passage || !ip)
		return DROP_KERNEL_ERROR;

	struct translation *public = &passage->public;

	if (ip->part == LATER_FRAGMENT || ip->kind == ICMP_ERROR || (was_translated && public->flags & LEASED))
		return PASS;

	struct ip source = ip->source;
	bool is_from_mux = passage->packet.is_from_mux;

	/* Its answer would be let out to the node. */
	if (was_translated && !(public->flags & INTERNAL) && (!is_from_mux || public->flags & ONE_TO_ONE) && is_node(&source)) {
		struct flow *flow = bpf_map_lookup_elem(&flows, &passage->flow);

		if (!is_from_mux)
			return DROP_SOURCE_ADDRESS;
		if (flow && flow->opened == IN)
			flow->seen[IN] |= SEEN_NODE;
	}
	find_connection(skb, ip, nic, true);

	struct session *session = live_session(&passage->key);

	if (!was_translated || public->flags & ONE_TO_ONE) {
		/* The sender has come by another way than before, and its replies must too. */
		if (session && (ip->protocol != IPPROTO_TCP || is_syn(ip)))
			session->expires = 0;
		return PASS;
	}
	if (!session || session->flags & LEASED || session->port != public->port || !same_ip(&session->public, &public->address)) {
		if (ip->tcp_flags & TCP_RST)
			return PASS;
		if (open_session(public) || !(session = live_session(&passage->key)))
			return DROP_FLOW_LIMIT;
	} else if (session->flags != public->flags || session->idle_seconds != public->idle_seconds) {
		session->flags = public->flags;
		session->idle_seconds = public->idle_seconds;
	}
	touch_session(skb, session, ip, true);
	return PASS;
}
