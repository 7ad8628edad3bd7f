/* SPDX-License-Identifier: MIT OR GPL-2.0-only */
/* MSS clamping. It keeps TCP's segments within an MTU even where ICMP does not reach their sender. */
#pragma once
#include "packet.h"

#define TCP_HEADER 20
#define TCP_CHECKSUM 16
#define TCP_OPTION_BYTES 40
#define OPTION_END 0
#define OPTION_NOP 1
#define OPTION_MSS 2

static __always_inline bool may_have_mss(const struct datagram *ip)
{
	return ip->tcp_flags & TCP_SYN && ip->frag == UNFRAGMENTED;
}

/* The offset of the value of a SYN's MSS option, or 0 if it has none. */
static __always_inline __u32 find_mss(struct __sk_buff *skb, const struct datagram *ip)
{
	__u32 offset = ip->transport + TCP_HEADER;
	__u8 option[2];

	for (int i = 0; i < TCP_OPTION_BYTES && offset + 4 <= ip->payload; i++) {
		if (bpf_skb_load_bytes(skb, offset, option, sizeof(option)) || option[0] == OPTION_END)
			return 0;
		if (option[0] == OPTION_MSS)
			return option[1] == 4 ? offset + 2 : 0;
		offset += option[0] == OPTION_NOP ? 1 : option[1];
	}
	return 0;
}

/* Lowers the MSS of a packet that `may_have_mss`, so that segments fit in `mtu`. */
__noinline int clamp_mss(struct __sk_buff *skb, const struct datagram *ip, __u32 mtu)
{
	if (!ip)
		return 0;

	__u32 offset = find_mss(skb, ip);
	__u16 mss = mtu - TCP_HEADER - (ip->is_ipv6 ? sizeof(struct ipv6hdr) : sizeof(struct iphdr));
	__be16 old, new = bpf_htons(mss);

	if (!offset || bpf_skb_load_bytes(skb, offset, &old, sizeof(old)) || bpf_ntohs(old) <= mss ||
	    bpf_skb_store_bytes(skb, offset, &new, sizeof(new), 0))
		return 0;
	/* At an odd offset, the two bytes count in the opposite halves of the checksum's words. */
	if (offset & 1)
		old = __builtin_bswap16(old), new = __builtin_bswap16(new);
	bpf_l4_csum_replace(skb, ip->transport + TCP_CHECKSUM, old, new, sizeof(new));
	return 0;
}
