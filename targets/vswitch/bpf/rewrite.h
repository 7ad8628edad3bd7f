/* SPDX-License-Identifier: MIT OR GPL-2.0-only */
/*
 * Header rewriting for NAT. It changes an address and a port with their checksums, also in the packet that an ICMP
 * error quotes.
 */
#pragma once
#include "bpf/include/icmp_reply.h"
#include "bpf/include/mss.h"
#include "pkt_meta.h"

enum side { SOURCE, DESTINATION };

/* A flag on an `enum side`, for that side of the packet that an ICMP error quotes. */
#define QUOTED 2

/* A port argument that leaves the port unchanged. */
#define SAME_PORT 0x10000

#define UDP_CHECKSUM 6
#define ECHO_IDENTIFIER 4

/* The offset of the transport checksum in the frame, or 0 if the packet has none. */
static __always_inline __u32 checksum_of(const struct datagram *ip)
{
	if (ip->frag == LATER_FRAGMENT || !(ip->kind == HAS_PORTS || is_icmp(ip)))
		return 0;
	if (is_icmp(ip))
		return ip->transport + offsetof(struct icmp_header, checksum);
	return ip->transport + (ip->protocol == IPPROTO_UDP ? UDP_CHECKSUM : TCP_CHECKSUM);
}

/* The flags for bpf_l4_csum_replace. In UDP a checksum of zero means that there is none, and must stay zero. */
static __always_inline __u64 checksum_flags(const struct datagram *ip)
{
	return ip->protocol == IPPROTO_UDP ? BPF_F_MARK_MANGLED_0 : 0;
}

/* Changes an address from `old` to `new`. `which` is an `enum side`, with or without QUOTED. Returns 0 on success. */
__noinline int set_address(struct __sk_buff *skb, const struct datagram *ip, __u32 which, const struct ip *old,
			   const struct ip *new)
{
	if (!ip || !old || !new)
		return -1;

	bool is_quoted = which & QUOTED;
	__u32 header = is_quoted ? ip->payload : ETH_HLEN, side = which & DESTINATION;
	struct ip from = *old, to = *new;

	if (ip->is_ipv6) {
		/*
		 * A pseudo-header update also changes skb->csum, so the store must change it too, to cancel that out.
		 */
		if (bpf_skb_store_bytes(skb, header + offsetof(struct ipv6hdr, saddr) + side * sizeof(to), &to, sizeof(to),
					BPF_F_INVALIDATE_HASH | (is_quoted ? 0 : BPF_F_RECOMPUTE_CSUM)))
			return -1;

		__u32 change = bpf_csum_diff(from.word, sizeof(from), to.word, sizeof(to), 0);

		return checksum_of(ip) &&
		       bpf_l4_csum_replace(skb, checksum_of(ip), 0, change, is_quoted ? 0 : checksum_flags(ip) | BPF_F_PSEUDO_HDR);
	}
	/*
	 * ICMPv4 has no pseudo-header. In a quoted header, the header's own checksum cancels out the change of address.
	 */
	return bpf_skb_store_bytes(skb, header + offsetof(struct iphdr, saddr) + side * sizeof(__be32), &to.word[3],
				   sizeof(__be32), BPF_F_INVALIDATE_HASH) ||
	       bpf_l3_csum_replace(skb, header + offsetof(struct iphdr, check), from.word[3], to.word[3], sizeof(__be32)) ||
	       (ip->kind == HAS_PORTS && bpf_l4_csum_replace(skb, checksum_of(ip), from.word[3], to.word[3],
							     checksum_flags(ip) | BPF_F_PSEUDO_HDR | sizeof(__be32)));
}

/* Sets a port or an echo's identifier in `target`, which is `ip` or the packet that it quotes. Returns 0 on success. */
__noinline int set_port(struct __sk_buff *skb, const struct datagram *ip, struct datagram *target, __u32 side, __u32 port)
{
	if (!ip || !target)
		return -1;

	bool is_echo = target->kind == ECHO_REQUEST || target->kind == ECHO_REPLY;
	__be16 old = side == SOURCE ? target->source_port : target->destination_port, new = port;

	if (port == SAME_PORT || old == new || !(is_echo || target->kind == HAS_PORTS))
		return 0;
	if (is_echo || side == SOURCE)
		target->source_port = new;
	if (is_echo || side == DESTINATION)
		target->destination_port = new;
	return bpf_skb_store_bytes(skb, target->transport + (is_echo ? ECHO_IDENTIFIER : side * sizeof(new)), &new, sizeof(new), 0) ||
	       bpf_l4_csum_replace(skb, checksum_of(ip), old, new, checksum_flags(ip) | sizeof(new));
}

/*
 * Sets one side's address and port, both in the frame and in `ip`. Returns 0 on success. A quoted packet's transport
 * checksum is left as it is: receivers do not check it (RFC 5508, 4.1), and it may be cut off.
 */
__noinline int rewrite(struct __sk_buff *skb, struct datagram *ip, __u32 side, const struct ip *to, __u32 port)
{
	if (!ip || !to)
		return -1;

	struct ip *own = side == SOURCE ? &ip->source : &ip->destination;
	struct pkt_meta *meta = ip->kind == ICMP_ERROR ? get_pkt_meta() : NULL;

	if (meta && meta->has_quoted && (side == DESTINATION || same_ip(&meta->quoted.destination, own)) &&
	    (set_address(skb, ip, QUOTED | !side, own, to) || set_port(skb, ip, &meta->quoted, !side, port)))
		return -1;
	if (!same_ip(own, to) && set_address(skb, ip, side, own, to))
		return -1;
	*own = *to;
	return set_port(skb, ip, ip, side, port);
}

/* Sets the DSCP and ECN fields, both in the frame and in `ip`. Returns PASS or a reason to drop. */
__noinline int set_tos(struct __sk_buff *skb, struct datagram *ip, __u32 tos)
{
	__be16 old, new;

	if (!ip || bpf_skb_load_bytes(skb, ETH_HLEN, &old, sizeof(old)))
		return DROP_KERNEL_ERROR;
	new = old ^ bpf_htons((__u8)(ip->tos ^ tos) << (ip->is_ipv6 ? 4 : 0));
	ip->tos = tos;
	if (bpf_skb_store_bytes(skb, ETH_HLEN, &new, sizeof(new), ip->is_ipv6 ? BPF_F_RECOMPUTE_CSUM : 0) ||
	    (!ip->is_ipv6 && bpf_l3_csum_replace(skb, ETH_HLEN + offsetof(struct iphdr, check), old, new, sizeof(new))))
		return DROP_KERNEL_ERROR;
	return PASS;
}
