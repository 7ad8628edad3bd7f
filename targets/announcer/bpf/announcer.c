// SPDX-License-Identifier: MIT OR GPL-2.0-only
/*
 * Answers ARP and neighbour solicitations for VIPs and public addresses, where no routing protocol announces them.
 *
 * It goes on while the agent is stopped. Another machine may then take an address over, so it gives way by itself to
 * whoever announces one.
 */
#include <linux/pkt_cls.h>

#include "bpf/include/neighbour_reply.h"
#include "maps.h"

char LICENSE[] SEC("license") = "Dual MIT/GPL";

static __always_inline struct announcement *find(struct __sk_buff *skb, const struct ip *address)
{
	struct announcement *own = bpf_map_lookup_elem(&announcements, address);

	return own && own->ifindex == skb->ifindex && !own->has_yielded ? own : NULL;
}

static __always_inline void yield_to(struct __sk_buff *skb, const struct ip *address, const struct mac *claimant)
{
	struct announcement *own = find(skb, address);

	if (own && !same_mac(claimant, &own->mac))
		own->has_yielded = true;
}

static __always_inline int answer_arp(struct __sk_buff *skb, const struct packet *packet)
{
	struct arp arp;

	if (!read_arp(skb, &arp))
		return TC_ACT_UNSPEC;

	struct ip target = ipv4_mapped(arp.target);

	/* An announcement names the same address as its sender and its target (RFC 5227, 2.3). */
	if (arp.sender == arp.target) {
		yield_to(skb, &target, &packet->ethernet.source);
		return TC_ACT_UNSPEC;
	}

	struct announcement *own = arp.operation == bpf_htons(ARP_REQUEST) ? find(skb, &target) : NULL;

	if (!own)
		return TC_ACT_UNSPEC;
	return write_arp_reply(skb, &arp, &packet->ethernet.source, &own->mac) ? TC_ACT_SHOT : bpf_redirect(skb->ifindex, 0);
}

static __always_inline int answer_discovery(struct __sk_buff *skb, const struct packet *packet)
{
	const struct datagram *ip = &packet->ip;
	struct ip target;

	if (!is_icmp(ip) || !read_nd_target(skb, ip, &target))
		return TC_ACT_UNSPEC;
	if (ip->icmp_type == NEIGHBOUR_ADVERTISEMENT && is_multicast(&ip->destination))
		yield_to(skb, &target, &packet->ethernet.source);

	struct announcement *own = ip->icmp_type == NEIGHBOUR_SOLICITATION ? find(skb, &target) : NULL;

	if (!own)
		return TC_ACT_UNSPEC;
	return write_advertisement(skb, packet, &target, &own->mac, 0) ? TC_ACT_SHOT : bpf_redirect(skb->ifindex, 0);
}

/* Whether a frame is ARP or ICMPv6. Nearly all are neither, and need not be parsed. */
static __always_inline bool may_concern(struct __sk_buff *skb)
{
	__u8 buffer;
	const __u8 *next;

	if (skb->protocol != bpf_htons(ETH_P_IPV6))
		return skb->protocol == bpf_htons(ETH_P_ARP);
	next = header_pointer(skb, TC, ETH_HLEN + offsetof(struct ipv6hdr, nexthdr), &buffer, 1);
	return next && *next == IPPROTO_ICMPV6;
}

/* The ingress of each device on which an address is announced. */
SEC("classifier")
int answer(struct __sk_buff *skb)
{
	if (!may_concern(skb))
		return TC_ACT_UNSPEC;

	struct packet packet = {};

	strip_priority_tag(skb);
	if (parse_packet(skb, &packet))
		return TC_ACT_UNSPEC;
	return is_arp(&packet) ? answer_arp(skb, &packet) : answer_discovery(skb, &packet);
}

/* Sends a frame that the agent has built. It is never attached. The agent test-runs it with a device in `priority`. */
SEC("classifier")
int send(struct __sk_buff *skb)
{
	__u32 ifindex = skb->priority;

	skb->priority = 0;
	return bpf_clone_redirect(skb, ifindex, 0);
}
