/* SPDX-License-Identifier: MIT OR GPL-2.0-only */
/*
 * The current packet's metadata, which the stages share. It is in a per-CPU map, because a chain of BPF calls has only
 * 512 bytes of stack.
 */
#pragma once
#include "bpf/include/packet.h"
#include "maps.h"

struct pkt_meta {
	struct packet packet;
	/* The packet that an ICMP error quotes. `has_quoted` is set if the error's receiver was its sender. */
	struct datagram quoted;
	__u32 has_quoted;
	/* The connection's key for NAT, and scratch space for a key that is derived from it. */
	struct flow_key key;
	struct flow_key other;
	/* The connection's key for the firewall. */
	struct flow_key flow;
	/* The datagram's key for NAT's fragment tracking. */
	struct fragment_key datagram;
	/* An inbound packet's public side before DNAT. It goes into a session if the ACLs allow the packet. */
	struct translation public;
	/* The last query to the ACLs, and the rule of each ACL that matched. */
	struct acl_query query;
	struct rule matched[2];
	/* Scratch space for a key in `addresses`. */
	struct address_key address_key;
	/* The result of routing. It must be the last field, because a trace run reads it from the end. */
	struct route_result route;
};

struct {
	__uint(type, BPF_MAP_TYPE_PERCPU_ARRAY);
	__type(key, __u32);
	__type(value, struct pkt_meta);
	__uint(max_entries, 1);
} pkt_metas SEC(".maps");

static __always_inline struct pkt_meta *get_pkt_meta(void)
{
	__u32 key = 0;

	return bpf_map_lookup_elem(&pkt_metas, &key);
}

/* The metadata that holds `packet`, which must come from `new_packet`. */
static __always_inline struct pkt_meta *pkt_meta_of(struct packet *packet)
{
	return (void *)packet - offsetof(struct pkt_meta, packet);
}

/*
 * Zeroes and returns this CPU's `struct packet`. A program that can run nested in another must use its stack instead.
 */
static __always_inline struct packet *new_packet(void)
{
	struct pkt_meta *meta = get_pkt_meta();

	if (!meta)
		return NULL;
	meta->packet = (struct packet){};
	return &meta->packet;
}

static __always_inline struct address_key *set_address_key(struct pkt_meta *meta, __u64 nic, const struct ip *ip)
{
	meta->address_key.nic = nic;
	meta->address_key.ip = *ip;
	return &meta->address_key;
}
