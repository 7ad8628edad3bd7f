/* SPDX-License-Identifier: MIT OR GPL-2.0-only */
/*
 * The ACL classifier. It finds the first matching rule without walking the rules. For each field of the 5-tuple, an LPM
 * trie gives the bit set of the rules that accept the packet's value. The lowest bit in the intersection of the five
 * sets is the first match. The rules that name a security tag of an address are added to that address's set.
 */
#pragma once
#include "flow_log.h"
#include "tags.h"

/* An ACL is split into pages of this many rules, which are searched in order. */
#define PAGE_RULES (PAGE_WORDS * 64)
#define NO_MATCH (-1)
/* An entry of the ACL is missing from the maps. */
#define INCOMPLETE (-2)

/* Whether `pkt_meta` has the transport header of the packet's connection. A fragment that comes early lacks it. */
static __always_inline bool knows_transport(const struct pkt_meta *meta)
{
	return meta->packet.ip.frag != LATER_FRAGMENT || meta->has_first_fragment;
}

/* Fills in a flow's 5-tuple, as its packets in one direction have it. */
static __always_inline void fill_query(struct acl_query *query, const struct flow_key *key, bool inbound, bool has_ports)
{
	query->source = inbound ? key->remote : key->local;
	query->destination = inbound ? key->local : key->remote;
	query->source_port = inbound ? key->remote_port : key->local_port;
	query->destination_port = inbound ? key->local_port : key->remote_port;
	query->protocol = key->protocol;
	query->has_ports = !has_ports ? NO_PORTS : key->protocol == IPPROTO_SCTP ? SCTP_PORTS : PLAIN_PORTS;
}

static __always_inline bool connection_has_ports(const struct pkt_meta *meta)
{
	return meta->kind == HAS_PORTS || (meta->decisions.current.key.protocol == IPPROTO_SCTP && knows_transport(meta));
}

/*
 * Gives a query the ICMP type and code of `ip`. If that goes against the query's direction, they are those of the request
 * that it answers. But for ping in IPv4, a reply's type is its request's plus one.
 */
static __always_inline void add_icmp_type(struct acl_query *query, const struct datagram *ip, bool is_reply)
{
	__u8 request = ip->kind == ECHO_REPLY && !ip->is_ipv6 ? ICMP4_ECHO : ip->icmp_type - 1;

	if (!is_icmp(ip) || ip->frag == LATER_FRAGMENT)
		return;
	query->has_ports = ICMP_PORTS;
	query->source_port = bpf_htons(is_reply ? request : ip->icmp_type);
	query->destination_port = is_reply ? 0 : bpf_htons(ip->icmp_code);
}

/* The rules that accept an address. `ipv4` is SOURCE4 or DESTINATION4, whatever the address's family. */
static __always_inline struct rule_set *by_address(struct class_key *key, enum dimension ipv4, const struct ip *ip)
{
	/* In `enum dimension`, each IPv6 dimension directly follows its IPv4 one. */
	key->dimension = ipv4 + !is_ipv4(ip);
	__builtin_memcpy(key->value, ip, sizeof(*ip));
	return bpf_map_lookup_elem(&classes, key);
}

/* The rules that accept a protocol or a port, which is given in the high `bits`. */
static __always_inline struct rule_set *by_number(struct class_key *key, enum dimension dimension, __u32 bits)
{
	key->dimension = dimension;
	key->value[0] = bpf_htonl(bits);
	return bpf_map_lookup_elem(&classes, key);
}

static __always_inline __u32 lowest_bit(__u64 word)
{
	/* This counts the trailing zeros without a branch, as branches would multiply the verifier's paths. */
	__u64 n = (word & -word) - 1;

	n -= n >> 1 & 0x5555555555555555;
	n = (n & 0x3333333333333333) + (n >> 2 & 0x3333333333333333);
	n = (n + (n >> 4)) & 0x0f0f0f0f0f0f0f0f;
	return n * 0x0101010101010101 >> 56;
}

/*
 * The index within `page` of the first rule that matches the current query, or NO_MATCH or INCOMPLETE. `by_tags` must be
 * ready for the `tagged_sides`.
 */
__noinline int match_page(__u64 acl, __u32 page, __u32 tagged_sides)
{
	struct class_key key = { .length = (sizeof(key) - sizeof(key.length)) * 8, .page = page };
	struct pkt_meta *meta = get_pkt_meta();

	if (!meta)
		return INCOMPLETE;
	const struct acl_query *q = &meta->query;
	__u64 of_source = -(__u64)(tagged_sides & 1), of_destination = -(__u64)(tagged_sides >> 1 & 1);

	__builtin_memcpy(key.acl, &acl, sizeof(acl));

	__u32 ports = q->has_ports << 24;
	struct rule_set *a = by_number(&key, PROTOCOL, q->protocol << 24);
	struct rule_set *b = by_number(&key, SOURCE_PORT, ports | bpf_ntohs(q->source_port) << 8);
	struct rule_set *c = by_number(&key, DESTINATION_PORT, ports | bpf_ntohs(q->destination_port) << 8);
	struct rule_set *d = by_address(&key, SOURCE4, &q->source);
	struct rule_set *e = by_address(&key, DESTINATION4, &q->destination);

	if (!a || !b || !c || !d || !e)
		return INCOMPLETE;
	for (int i = 0; i < PAGE_WORDS; i++) {
		__u64 all = a->word[i] & b->word[i] & c->word[i] & (d->word[i] | (meta->by_tags[0].word[i] & of_source)) &
			    (e->word[i] | (meta->by_tags[1].word[i] & of_destination));

		if (all)
			return i * 64 + lowest_bit(all);
	}
	return NO_MATCH;
}

/*
 * Evaluates one ACL for the current query, and counts a hit on the rule that matched. That rule is copied to `matched` unless it is NULL.
 * While any entry of the ACL is missing from the maps, it fails closed.
 */
__noinline int classify(__u64 id, struct rule *matched)
{
	struct acl *acl = bpf_map_lookup_elem(&acls, &id);

	if (!acl)
		return DROP_ACL_MISSING;

	struct rule *rule = &acl->otherwise;
	enum drop denial = DROP_ACL_DEFAULT;

	for (__u32 page = 0; page < MAX_PAGES && page < acl->pages; page++) {
		if ((acl->tagged_sides & 1 && !match_tags(id, page, 0)) || (acl->tagged_sides & 2 && !match_tags(id, page, 1)))
			return DROP_ACL_MISSING;
		int index = match_page(id, page, acl->tagged_sides);

		if (index == NO_MATCH)
			continue;

		struct rule_key key = { .acl = id, .index = page * PAGE_RULES + index };

		if (index == INCOMPLETE || !(rule = bpf_map_lookup_elem(&rules, &key)))
			return DROP_ACL_MISSING;
		denial = DROP_ACL_RULE;
		break;
	}
	/*
	 * If the agent began to delete the ACL meanwhile, a shorter prefix may have matched in place of a deleted one.
	 */
	if (!bpf_map_lookup_elem(&acls, &id))
		return DROP_ACL_MISSING;

	__u64 *hit = bpf_map_lookup_elem(&hits, &rule->counter);

	if (hit)
		__sync_fetch_and_add(hit, 1);
	if (matched)
		*matched = *rule;
	return rule->denies ? denial : PASS;
}

/*
 * Evaluates the current policy's ACLs for a connection, and writes its flow logs. All must allow it. `opened` is the
 * direction of the connection's first packet. With `is_related`, the packet is an ICMP error about the connection. The
 * tags of its ends must have been loaded.
 */
__noinline int evaluate_acls(const struct flow_key *key, __u32 opened, __u32 has_ports, __u32 is_related)
{
	struct pkt_meta *meta = get_pkt_meta();

	if (!key || !meta)
		return DROP_KERNEL_ERROR;
	const struct address *address = &meta->address;
	const __u64 *layers = opened == IN ? address->acl[IN] : address->acl[OUT];

	if (!layers[0])
		return PASS;
	struct acl_query *query = &meta->query;
	const struct ethernet *frame = &meta->packet.ethernet;
	bool is_reply = (opened == IN) != is_inbound(meta);
	int verdict = PASS, layer;

	query->nic = address->nic;
	query->direction = opened;
	fill_query(query, key, opened == IN, has_ports);
	add_icmp_type(query, is_related ? &meta->quoted : &meta->packet.ip, is_reply != !!is_related);
	if (is_link_local(&query->source))
		resolve_link_local(address->network, &query->source, is_reply ? &frame->destination : &frame->source);
	if (is_link_local(&query->destination))
		resolve_link_local(address->network, &query->destination, is_reply ? &frame->source : &frame->destination);
	for (layer = 0; layer < ACL_LAYERS && layers[layer] && !verdict; layer++) {
		meta->matched[layer].logs = false;
		verdict = classify(layers[layer], &meta->matched[layer]);
	}
	/* An allowing rule is not logged if another ACL denies the connection. */
	for (int i = 0; i < layer; i++)
		if (meta->matched[i].logs && (meta->matched[i].denies || !verdict))
			log_flow(query, &meta->matched[i]);
	return verdict;
}
