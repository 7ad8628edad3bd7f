/* SPDX-License-Identifier: MIT OR GPL-2.0-only */
/* The distributed router: it forwards between subnets, answers ping and sends ICMP errors. */
#pragma once
#include "neighbour.h"

#define UNREACHABLE_NETWORK 0
#define UNREACHABLE4_PROTOCOL 2
#define UNREACHABLE4_PORT 3
#define UNREACHABLE6_PORT 4

/* The ICMP error to send for a reason to drop. */
static __always_inline __u64 error_for(const struct datagram *ip, enum drop drop, __u32 mtu)
{
	if (drop == DROP_TOO_BIG)
		return too_big(ip, mtu);
	if (drop == DROP_TTL_EXPIRED)
		return icmp_error(ip->is_ipv6 ? ICMP6_TIME_EXCEEDED : ICMP4_TIME_EXCEEDED, 0, 0);
	if (drop == DROP_NO_SERVICE && ip->is_ipv6)
		return icmp_error(ICMP6_UNREACHABLE, UNREACHABLE6_PORT, 0);
	if (drop == DROP_NO_SERVICE)
		return icmp_error(ICMP4_UNREACHABLE, ip->kind == HAS_PORTS ? UNREACHABLE4_PORT : UNREACHABLE4_PROTOCOL, 0);
	return icmp_error(ip->is_ipv6 ? ICMP6_UNREACHABLE : ICMP4_UNREACHABLE, UNREACHABLE_NETWORK, 0);
}

/* Answers a ping to one of the router's own addresses, and drops anything else. */
__noinline int serve_router(struct __sk_buff *skb, const struct packet *packet)
{
	if (!packet)
		return DROP_KERNEL_ERROR;

	const struct datagram *ip = &packet->ip;

	if (ip->kind != ECHO_REQUEST || ip->frag != UNFRAGMENTED)
		return DROP_NO_SERVICE;

	struct mac macs[2] = { packet->ethernet.source, packet->ethernet.destination };
	__u8 type = ip->is_ipv6 ? ICMP6_ECHO_REPLY : ICMP4_ECHO_REPLY;
	long error;

	/* Swapping the addresses changes no checksum. */
	if (ip->is_ipv6) {
		struct ip both[2] = { ip->destination, ip->source };

		error = bpf_skb_store_bytes(skb, ETH_HLEN + offsetof(struct ipv6hdr, saddr), both, sizeof(both), 0);
	} else {
		__be32 both[2] = { ip->destination.word[3], ip->source.word[3] };

		error = bpf_skb_store_bytes(skb, ETH_HLEN + offsetof(struct iphdr, saddr), both, sizeof(both), 0);
	}
	if (error || bpf_skb_store_bytes(skb, 0, macs, sizeof(macs), 0) ||
	    bpf_skb_store_bytes(skb, ip->transport, &type, sizeof(type), BPF_F_INVALIDATE_HASH) ||
	    bpf_l4_csum_replace(skb, ip->transport + offsetof(struct icmp_header, checksum),
				bpf_htons(ip->icmp_type << 8), bpf_htons(type << 8), sizeof(__u16)))
		return DROP_KERNEL_ERROR;
	return ANSWERED_IN_PLACE;
}

/* Does a router's work on a packet: it rewrites both MACs and decrements the TTL. */
__noinline int forward_hop(struct __sk_buff *skb, struct packet *packet, const struct mac *router, const struct mac *next)
{
	if (!packet || !router || !next)
		return DROP_KERNEL_ERROR;

	const struct datagram *ip = &packet->ip;
	__u32 offset = ETH_HLEN + (ip->is_ipv6 ? offsetof(struct ipv6hdr, hop_limit) : offsetof(struct iphdr, ttl));
	__u8 ttl = ip->ttl - 1;

	packet->ethernet.destination = *next;
	packet->ethernet.source = *router;
	if (bpf_skb_store_bytes(skb, 0, &packet->ethernet, 2 * sizeof(*next), 0) || bpf_skb_store_bytes(skb, offset, &ttl, sizeof(ttl), 0))
		return DROP_KERNEL_ERROR;
	if (!ip->is_ipv6 && bpf_l3_csum_replace(skb, ETH_HLEN + offsetof(struct iphdr, check), bpf_htons(ip->ttl << 8),
						bpf_htons(ttl << 8), sizeof(__u16)))
		return DROP_KERNEL_ERROR;
	return PASS;
}
