/* SPDX-License-Identifier: MIT OR GPL-2.0-only */
/* SNAT and DNAT. They run after the outbound ACLs and before the inbound ones, so ACLs always see private addresses. */
#pragma once
#include "firewall.h"
#include "rewrite.h"
#include "nat_session.h"

/* A result of `translate_out`, besides PASS and the reasons to drop: the packet leaves by the uplink. */
#define TO_UPLINK (DROP_SLOTS + 2)

/* Sets the packet's connection key and fragment key in its `pkt_meta`. */
static __always_inline struct pkt_meta *begin_nat(struct __sk_buff *skb, __u64 nic, const struct datagram *ip,
						  enum direction direction)
{
	struct pkt_meta *meta = get_pkt_meta();

	if (meta) {
		set_connection_key(skb, ip, nic, direction == IN);
		if (ip->frag != UNFRAGMENTED)
			fragment_key_of(&meta->datagram, nic, ip, direction);
	}
	return meta;
}

/*
 * Gives a later fragment the addresses that the first one got. Returns the first one's result, or -1 if it is unknown.
 */
static __always_inline int translate_later_fragment(struct __sk_buff *skb, const struct pkt_meta *meta, struct datagram *ip)
{
	struct translated_fragment *first = LRU_LOOKUP(translated_fragments, &meta->datagram);

	if (!first || first->expires <= now())
		return -1;
	if (rewrite(skb, ip, SOURCE, &first->source, SAME_PORT) || rewrite(skb, ip, DESTINATION, &first->destination, SAME_PORT))
		return DROP_KERNEL_ERROR;
	return first->outcome;
}

/* Saves a first fragment's translated addresses and its result, for the later fragments. */
__noinline int save_first_fragment(const struct datagram *ip, int outcome)
{
	struct pkt_meta *meta = get_pkt_meta();

	if (!ip || !meta)
		return 0;

	struct translated_fragment first = { ip->source, ip->destination, now() + FRAGMENT_SECONDS, outcome };

	LRU_UPDATE(translated_fragments, &meta->datagram, &first, tenant_of(meta->datagram.nic), SHARED_FRAGMENTS);
	return 0;
}

static __always_inline int finish_nat(const struct datagram *ip, int outcome)
{
	if (ip->frag == FIRST_FRAGMENT)
		save_first_fragment(ip, outcome);
	return outcome;
}

/*
 * The DNAT rule for a public address: the one for the port, else the one for the protocol, else the one for all
 * traffic.
 */
static __always_inline struct translation *find_inbound(__u64 nic, const struct ip *public, __u8 protocol, __be16 port)
{
	struct dnat_key key = { .nic = nic, .public = *public, .port = port, .protocol = protocol };
	struct translation *rule = has_ports(protocol) ? bpf_map_lookup_elem(&inbound, &key) : NULL;

	key.port = 0;
	rule = rule ?: bpf_map_lookup_elem(&inbound, &key);
	key.protocol = 0;
	return rule ?: bpf_map_lookup_elem(&inbound, &key);
}

/* The SNAT rule for a private address: the one for all protocols, else the one for the connection's protocol. */
static __always_inline struct translation *find_outbound(const struct flow_key *from)
{
	struct snat_key key = { .nic = from->nic, .private = from->local };
	struct translation *rule = bpf_map_lookup_elem(&outbound, &key);

	key.protocol = from->protocol;
	return rule ?: bpf_map_lookup_elem(&outbound, &key);
}

/* Whether the current rules still allow a session's public address and port. These may now belong to another tenant. */
static __always_inline bool is_session_allowed(const struct flow_key *key, const struct session *session)
{
	if (!(session->flags & SNAT_PORT))
		return find_inbound(key->nic, &session->public, key->protocol, session->port);

	struct translation *rule = find_outbound(key);

	return rule && same_ip(&rule->address, &session->public) &&
	       (__u16)(bpf_ntohs(session->port) - bpf_ntohs(rule->port)) < rule->ports;
}

/*
 * Whether an address is a node's. It must be on the stack, as Linux 6.1 takes a map key only from there or from a map.
 */
static __always_inline bool is_node(const struct ip *on_stack)
{
	struct config *config = get_config();

	return !config || is_this_host(config, on_stack) || bpf_map_lookup_elem(&nodes, on_stack);
}

/*
 * Whether a packet's destination may be reached through NAT. A guest may reply to a node, but not open a connection to
 * one.
 */
__noinline int is_outside(__u64 network, const struct datagram *ip)
{
	struct pkt_meta *meta = get_pkt_meta();

	if (!meta || !ip || is_unroutable(&ip->destination) || is_in_prefixes(network, &ip->destination))
		return false;

	struct flow_key *key = &meta->key;
	struct ip node = ip->destination;

	if (!is_node(&node))
		return true;

	/* The firewall's key has an echo's identifier in both ports, and NAT's key in only one. */
	meta->other = *key;
	if (ip->kind == ECHO_REPLY)
		meta->other.remote_port = key->local_port;

	struct flow *flow = bpf_map_lookup_elem(&flows, &meta->other);

	return flow && flow->seen[IN] & SEEN_NODE && flow->expires > now() && same_ip(&key->remote, &node);
}

/*
 * Starts SNAT for a packet that is routed out of the network and has no session. It returns TO_UPLINK after 1:1 NAT,
 * and PASS once it has created a session, which the caller then applies.
 */
__noinline int start_snat(struct __sk_buff *skb, struct datagram *ip, const struct address *address)
{
	struct pkt_meta *meta = get_pkt_meta();
	struct translation *rule = meta ? find_outbound(&meta->key) : NULL;

	if (!ip || !address || !rule || !is_outside(address->network, ip))
		return DROP_NO_ROUTE;
	if (rule->flags & ONE_TO_ONE)
		return rewrite(skb, ip, SOURCE, &rule->address, SAME_PORT) ? DROP_KERNEL_ERROR : TO_UPLINK;
	if (is_in_prefixes(0, &ip->destination))
		return DROP_NO_ROUTE;
	/*
	 * A server's packet gets no session. It would leave from the wrong port, and the client's RST would end the
	 * connection.
	 */
	if ((ip->kind != HAS_PORTS && ip->kind != ECHO_REQUEST) || ip->tcp_flags & TCP_RST || looks_like_reply(ip))
		return DROP_NO_TRANSLATION;
	if (open_session(rule))
		return DROP_FLOW_LIMIT;
	return allocate_snat_port(bpf_ntohs(rule->port), rule->ports) ? DROP_NO_PORT : PASS;
}

/*
 * Translates a packet from a NIC, by its session or else by an SNAT rule. Only a packet that `may_leave` can start
 * SNAT: one that was sent to the router, for an address outside the network.
 */
__noinline int translate_out(struct __sk_buff *skb, struct datagram *ip, const struct address *address, __u32 may_leave)
{
	struct pkt_meta *meta = ip && address ? begin_nat(skb, address->nic, ip, OUT) : NULL;
	int outcome;

	if (!meta)
		return DROP_KERNEL_ERROR;
	if (ip->frag == LATER_FRAGMENT && (outcome = translate_later_fragment(skb, meta, ip)) >= 0)
		return outcome;

	struct session *session = ip->frag == LATER_FRAGMENT ? NULL : live_session(&meta->key);

	if (session && (!is_session_allowed(&meta->key, session) || (is_syn(ip) && !(session->flags & SNAT_PORT)))) {
		session->expires = 0;
		session = NULL;
	}
	if (!session) {
		outcome = address->nat == FLOATING ? DROP_SOURCE_ADDRESS : may_leave ? start_snat(skb, ip, address) : PASS;
		if (outcome || !may_leave)
			return finish_nat(ip, outcome);
		if (!(session = live_session(&meta->key)))
			return DROP_KERNEL_ERROR;
	}
	refresh_session(skb, session, ip, false);
	if (rewrite(skb, ip, SOURCE, &session->public, session->port) ||
	    (session->flags & HAIRPIN && rewrite(skb, ip, DESTINATION, &meta->key.local, SAME_PORT)))
		return DROP_KERNEL_ERROR;
	return finish_nat(ip, session->flags & INTERNAL ? PASS : TO_UPLINK);
}

/* Translates a reply of an SNAT session back to the private address. Returns -1 if the packet is no such reply. */
static __always_inline int reverse_snat(struct __sk_buff *skb, struct pkt_meta *meta, struct datagram *ip)
{
	struct snat_binding *binding = ip->kind == ECHO_REQUEST ? NULL : bpf_map_lookup_elem(&leases, &meta->key);

	if (!binding)
		return -1;

	struct flow_key *key = &meta->other;

	*key = meta->key;
	key->local = binding->private;
	key->local_port = binding->port;

	struct session *session = live_session(key);

	if (!session || !(session->flags & SNAT_PORT) || session->port != meta->key.local_port ||
	    !same_ip(&session->public, &meta->key.local))
		return -1;
	refresh_session(skb, session, ip, true);
	meta->public.flags = SNAT_PORT;
	return rewrite(skb, ip, DESTINATION, &key->local, key->local_port) ? DROP_KERNEL_ERROR : PASS;
}

/*
 * Whether a packet from outside has a source inside the network. It would match ACL rules for neighbours and health
 * checks.
 */
__noinline int spoofs_internal_source(__u64 network, const struct datagram *ip)
{
	if (!ip || find_endpoint(network, &ip->source))
		return true;
	/* ICMP errors are exempt: they are needed, and the underlay's routers may have any address. */
	if (ip->kind == ICMP_ERROR && ip->frag == UNFRAGMENTED)
		return false;
	return is_unroutable(&ip->source) || is_in_prefixes(network, &ip->source);
}

/* Translates an inbound packet by its DNAT rule, and saves its public side in `pkt_meta` for `track_inbound`. */
__noinline int apply_dnat(struct __sk_buff *skb, struct datagram *ip)
{
	struct pkt_meta *meta = get_pkt_meta();

	if (!meta || !ip)
		return DROP_KERNEL_ERROR;

	struct flow_key *key = &meta->key;
	struct translation *rule = find_inbound(key->nic, &key->local, key->protocol, key->local_port);

	if (!rule)
		return DROP_WRONG_ADDRESS;
	if (ip->frag == LATER_FRAGMENT && !(rule->flags & ONE_TO_ONE))
		return DROP_NO_TRANSLATION;

	struct address *address = find_address(key->nic, &rule->address);

	if (!address || (!(rule->flags & INTERNAL) && !(address->vni & ON_VLAN) && spoofs_internal_source(address->network, ip)))
		return DROP_SOURCE_ADDRESS;
	meta->public = *rule;
	meta->public.address = key->local;
	meta->public.port = key->local_port;
	if (rewrite(skb, ip, DESTINATION, &rule->address, rule->port ?: SAME_PORT))
		return DROP_KERNEL_ERROR;
	if (!same_ip(&ip->source, &ip->destination))
		return PASS;
	/* Hairpin: a guest drops packets from its own address, so the source becomes the VIP. */
	meta->public.flags |= HAIRPIN;
	return rewrite(skb, ip, SOURCE, &meta->public.address, SAME_PORT) ? DROP_KERNEL_ERROR : PASS;
}

/* Translates a packet that has a NIC's MAC but none of its private addresses: an SNAT reply, or else by DNAT. */
__noinline int translate_in(struct __sk_buff *skb, struct datagram *ip, __u64 nic)
{
	struct pkt_meta *meta = ip ? begin_nat(skb, nic, ip, IN) : NULL;

	if (!meta)
		return DROP_KERNEL_ERROR;

	int outcome = ip->frag == LATER_FRAGMENT ? translate_later_fragment(skb, meta, ip) : reverse_snat(skb, meta, ip);

	return finish_nat(ip, outcome < 0 ? apply_dnat(skb, ip) : outcome);
}

/*
 * Creates or updates the NAT session of an inbound packet, so that its replies are translated back. It is called once
 * the ACLs have allowed the packet, for an address that has NAT.
 */
__noinline int track_inbound(struct __sk_buff *skb, const struct datagram *ip, __u64 nic, __u32 was_translated)
{
	struct pkt_meta *meta = get_pkt_meta();

	if (!meta || !ip)
		return DROP_KERNEL_ERROR;

	struct translation *public = &meta->public;

	if (ip->frag == LATER_FRAGMENT || ip->kind == ICMP_ERROR || (was_translated && public->flags & SNAT_PORT))
		return PASS;

	struct ip source = ip->source;
	bool is_from_mux = meta->packet.is_from_mux;

	/* Replies to a node's address would leave by the uplink, so that source is believed only through a MUX. */
	if (was_translated && !(public->flags & INTERNAL) && (!is_from_mux || public->flags & ONE_TO_ONE) && is_node(&source)) {
		struct flow *flow = bpf_map_lookup_elem(&flows, &meta->flow);

		if (!is_from_mux)
			return DROP_SOURCE_ADDRESS;
		if (flow && flow->opened == IN)
			flow->seen[IN] |= SEEN_NODE;
	}
	set_connection_key(skb, ip, nic, true);

	struct session *session = live_session(&meta->key);

	if (!was_translated || public->flags & ONE_TO_ONE) {
		/* The client now connects without a session, so an old one must not translate its replies. */
		if (session && (ip->protocol != IPPROTO_TCP || is_syn(ip)))
			session->expires = 0;
		return PASS;
	}
	if (!session || session->flags & SNAT_PORT || session->port != public->port || !same_ip(&session->public, &public->address)) {
		if (ip->tcp_flags & TCP_RST)
			return PASS;
		if (open_session(public) || !(session = live_session(&meta->key)))
			return DROP_FLOW_LIMIT;
	} else if (session->flags != public->flags || session->idle_seconds != public->idle_seconds) {
		session->flags = public->flags;
		session->idle_seconds = public->idle_seconds;
	}
	refresh_session(skb, session, ip, true);
	return PASS;
}
