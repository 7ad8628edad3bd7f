/* SPDX-License-Identifier: MIT OR GPL-2.0-only */
/* What the stages know of the packet in hand. It is per processor, as a chain of calls has only 512 bytes of stack. */
#pragma once
#include "bpf/include/packet.h"
#include "maps.h"

struct pkt_meta {
	struct packet packet;
	/* The packet that an ICMP error quotes, if it is about the error's receiver. */
	struct datagram quoted;
	__u32 has_quoted;
	/* Its connection, and room for a key that is made from that. */
	struct flow_key key;
	struct flow_key other;
	/* Its connection as the firewall sees it. */
	struct flow_key flow;
	struct fragment_key datagram;
	/* The public side of an inbound packet, for the session that it gets if the ACLs let it in. */
	struct translation public;
	/* What the ACLs were last asked, and the rule of each that decided. */
	struct acl_query query;
	struct rule matched[2];
	/* The address that is being looked up. */
	struct address_key address_key;
	/* It comes last, where a trace reads it. */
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

/* For a packet from `new_packet`. */
static __always_inline struct pkt_meta *pkt_meta_of(struct packet *packet)
{
	return (void *)packet - offsetof(struct pkt_meta, packet);
}

/* Room for a packet's headers, zeroed. A program that can run inside another must use its stack instead. */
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
