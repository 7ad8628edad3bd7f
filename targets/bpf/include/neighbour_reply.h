/* SPDX-License-Identifier: MIT OR GPL-2.0-only */
/* Reads ARP requests and neighbour solicitations, and rewrites them in place into their answers. */
#pragma once
#include "icmp_reply.h"

#define ARP_REQUEST 1
#define ARP_REPLY 2

#define MLD_QUERY 130
#define ROUTER_SOLICITATION 133
#define ROUTER_ADVERTISEMENT 134
#define NEIGHBOUR_SOLICITATION 135
#define NEIGHBOUR_ADVERTISEMENT 136
#define ND_REDIRECT 137
#define MLD2_REPORT 143

#define ND_TTL 255
#define NA_ROUTER 0x80000000
#define NA_SOLICITED 0x40000000
#define NA_OVERRIDE 0x20000000
#define OPTION_TARGET_MAC 2

struct arp {
	__be16 hardware;
	__be16 protocol;
	__be16 sizes;
	__be16 operation;
	struct mac sender_mac;
	__be32 sender;
	struct mac target_mac;
	__be32 target;
} __attribute__((packed, aligned(2)));

/* Reads an ARP packet for IPv4 over Ethernet. Returns false for any other. */
static __always_inline bool read_arp(struct __sk_buff *skb, struct arp *arp)
{
	return !bpf_skb_load_bytes(skb, ETH_HLEN, arp, sizeof(*arp)) && arp->hardware == bpf_htons(1) &&
	       arp->protocol == bpf_htons(ETH_P_IP) && arp->sizes == bpf_htons(ETH_ALEN << 8 | 4);
}

/* Answers the request `arp`, which came from `asker`: its target is at `owner`. Returns 0 on success. */
static __always_inline long write_arp_reply(struct __sk_buff *skb, struct arp *arp, const struct mac *asker, const struct mac *owner)
{
	struct ethernet ethernet = { *asker, *owner, bpf_htons(ETH_P_ARP) };
	__be32 target = arp->target;

	arp->operation = bpf_htons(ARP_REPLY);
	arp->target_mac = *asker;
	arp->target = arp->sender;
	arp->sender_mac = *owner;
	arp->sender = target;
	return bpf_skb_store_bytes(skb, 0, &ethernet, sizeof(ethernet), 0) || bpf_skb_store_bytes(skb, ETH_HLEN, arp, sizeof(*arp), 0);
}

/* Reads the target of a neighbour solicitation or advertisement. Returns false if the packet is not valid. */
static __always_inline bool read_nd_target(struct __sk_buff *skb, const struct datagram *ip, struct ip *target)
{
	return ip->ttl == ND_TTL && ip->frag == UNFRAGMENTED && !bpf_skb_load_bytes(skb, ip->payload, target, sizeof(*target)) &&
	       !is_ipv4(target);
}

/* Answers a solicitation: `target` is at `owner`. `flags` is NA_ROUTER or 0. Returns 0 on success. */
static __always_inline long write_advertisement(struct __sk_buff *skb, const struct packet *packet, const struct ip *target,
						const struct mac *owner, __u32 flags)
{
	bool is_probe = is_unspecified(&packet->ip.source);
	struct reply *reply = begin_reply(packet, owner, target);
	struct {
		struct ip target;
		__u8 option;
		__u8 length;
		struct mac mac;
	} body = { *target, OPTION_TARGET_MAC, 1, *owner };

	if (!reply)
		return -1;
	/* Duplicate address detection has no source address, so its answer goes to all nodes (RFC 4861, 7.2.4). */
	if (is_probe)
		reply->destination = (struct ip){ { bpf_htonl(0xff020000), 0, 0, bpf_htonl(1) } };
	reply->ttl = ND_TTL;
	flags |= NA_OVERRIDE | (is_probe ? 0 : NA_SOLICITED);
	reply->icmp = (struct icmp_header){ .type = NEIGHBOUR_ADVERTISEMENT, .rest = bpf_htonl(flags) };
	__builtin_memcpy(reply->body, &body, sizeof(body));
	return finish_reply(skb, sizeof(body));
}
