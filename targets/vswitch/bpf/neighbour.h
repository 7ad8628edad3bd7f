/* SPDX-License-Identifier: MIT OR GPL-2.0-only */
/*
 * The ARP and IPv6 neighbour discovery responder. In a virtual network, requests are answered from `endpoints` and
 * never forwarded.
 */
#pragma once
#include "bpf/include/icmp_reply.h"
#include "pkt_meta.h"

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

/* The sender of a request: a local NIC of `network`, or, if `vni` is set, a VXLAN peer that does not run southd. */
struct requester {
	__u64 network;
	__u32 vni;
	/* For a local NIC, its configured MAC, whatever source its frame has. */
	struct mac mac;
};

/* Whether this is link-local control traffic: ARP, neighbour discovery, IGMP or MLD. */
static __always_inline bool is_link_control(const struct packet *packet)
{
	const struct datagram *ip = &packet->ip;

	if (!ip->is_ipv6)
		return is_arp(packet) || ip->protocol == IPPROTO_IGMP;
	return is_icmp(ip) && ((ip->icmp_type >= MLD_QUERY && ip->icmp_type <= ND_REDIRECT) || ip->icmp_type == MLD2_REPORT);
}

/*
 * Whether a packet cannot have crossed a router, and will not. On a VLAN such packets bypass the ACLs. It must satisfy
 * `is_link_control` or `is_dhcp`.
 */
static __always_inline bool stays_on_link(const struct packet *packet)
{
	const struct datagram *ip = &packet->ip;

	if (is_arp(packet))
		return true;
	if (ip->icmp_type >= ROUTER_SOLICITATION && ip->icmp_type <= ND_REDIRECT)
		return ip->ttl == ND_TTL;
	return is_multicast_mac(&packet->ethernet.destination) && is_multicast(&ip->destination) &&
	       (ip->protocol == IPPROTO_UDP || ip->ttl == 1);
}

/* The owner of `target`, if this host should answer the requester for it. */
static __always_inline struct endpoint *find_neighbour(const struct requester *requester, const struct ip *target)
{
	struct endpoint *endpoint = find_endpoint(requester->network, target);

	if (!endpoint)
		return NULL;
	if (requester->vni) {
		/* A peer floods its request to every host, and only the NIC's own host answers. */
		struct fdb_entry *fdb = fdb_lookup(requester->vni, &endpoint->mac);

		return endpoint->vni == requester->vni && fdb && fdb->ifindex ? endpoint : NULL;
	}
	return !endpoint->vni || fdb_lookup(endpoint->vni, &requester->mac) ? endpoint : NULL;
}

static __always_inline int answer_arp(struct __sk_buff *skb, const struct packet *packet, const struct requester *requester)
{
	const struct mac *mac = &packet->ethernet.source;
	struct arp arp;

	if (bpf_skb_load_bytes(skb, ETH_HLEN, &arp, sizeof(arp)) || arp.hardware != bpf_htons(1) ||
	    arp.protocol != bpf_htons(ETH_P_IP) || arp.sizes != bpf_htons(ETH_ALEN << 8 | 4))
		return DROP_MALFORMED;
	if (arp.operation != bpf_htons(ARP_REQUEST))
		return CONSUMED;

	struct ip target = ipv4_mapped(arp.target);
	struct endpoint *endpoint = find_neighbour(requester, &target);

	if (!endpoint)
		return DROP_NO_NEIGHBOUR;
	/* A NIC that announces or probes its own address gets no answer, as that would look like a conflict. */
	if (same_mac(&endpoint->mac, &requester->mac))
		return CONSUMED;

	struct ethernet ethernet = { *mac, endpoint->mac, bpf_htons(ETH_P_ARP) };

	arp.operation = bpf_htons(ARP_REPLY);
	arp.target_mac = *mac;
	arp.target = arp.sender;
	arp.sender_mac = endpoint->mac;
	arp.sender = target.word[3];
	if (bpf_skb_store_bytes(skb, 0, &ethernet, sizeof(ethernet), 0) ||
	    bpf_skb_store_bytes(skb, ETH_HLEN, &arp, sizeof(arp), 0))
		return DROP_KERNEL_ERROR;
	return ANSWERED_IN_PLACE;
}

static __always_inline int answer_solicitation(struct __sk_buff *skb, const struct packet *packet, const struct requester *requester)
{
	bool is_probe = is_unspecified(&packet->ip.source);
	struct ip target;

	if (packet->ip.ttl != ND_TTL || packet->ip.frag != UNFRAGMENTED ||
	    bpf_skb_load_bytes(skb, packet->ip.payload, &target, sizeof(target)) || is_ipv4(&target))
		return DROP_MALFORMED;

	struct endpoint *endpoint = find_neighbour(requester, &target);

	if (!endpoint)
		return is_probe ? CONSUMED : DROP_NO_NEIGHBOUR;
	if (same_mac(&endpoint->mac, &requester->mac))
		return CONSUMED;

	struct reply *reply = begin_reply(packet, &endpoint->mac, &target);
	struct {
		struct ip target;
		__u8 option;
		__u8 length;
		struct mac mac;
	} body = { target, OPTION_TARGET_MAC, 1, endpoint->mac };
	__u32 flags = NA_OVERRIDE | (is_probe ? 0 : NA_SOLICITED) | (endpoint->role == ROUTER ? NA_ROUTER : 0);

	if (!reply)
		return DROP_KERNEL_ERROR;
	/* Duplicate address detection has no source address, so its answer goes to all nodes (RFC 4861, 7.2.4). */
	if (is_probe)
		reply->destination = (struct ip){ { bpf_htonl(0xff020000), 0, 0, bpf_htonl(1) } };
	reply->ttl = ND_TTL;
	reply->icmp = (struct icmp_header){ .type = NEIGHBOUR_ADVERTISEMENT, .rest = bpf_htonl(flags) };
	__builtin_memcpy(reply->body, &body, sizeof(body));
	return finish_reply(skb, sizeof(body)) ? DROP_KERNEL_ERROR : ANSWERED_IN_PLACE;
}

/* Answers, consumes or drops a packet that satisfies `is_link_control`. */
__noinline int serve_link(struct __sk_buff *skb, const struct packet *packet, const struct requester *requester)
{
	if (!packet || !requester)
		return DROP_KERNEL_ERROR;
	if (is_arp(packet))
		return answer_arp(skb, packet, requester);
	if (packet->ip.icmp_type == NEIGHBOUR_SOLICITATION)
		return answer_solicitation(skb, packet, requester);
	if (packet->ip.icmp_type == ROUTER_ADVERTISEMENT || packet->ip.icmp_type == ND_REDIRECT)
		return DROP_FORBIDDEN_ND;
	return CONSUMED;
}
