// SPDX-License-Identifier: MIT OR GPL-2.0-only
/* The link between a tenant's router and its network, seen from the router. */
#include <linux/pkt_cls.h>

#include "bpf/include/packet.h"

char LICENSE[] SEC("license") = "Dual MIT/GPL";

#define AF_INET 2
#define AF_INET6 10
/* The handle of southd's shaping qdisc. */
#define SHAPER 0x53440000
#define TCP_HEADER 20
#define TCP_CHECKSUM 16
#define TCP_OPTION_BYTES 40
#define OPTION_END 0
#define OPTION_NOP 1
#define OPTION_MSS 2

/* With a `length` that no link carries, the answer has the route's MTU. Without, it has its link. */
static __always_inline long fib_lookup(struct __sk_buff *skb, const struct ip *to, __u16 length, struct bpf_fib_lookup *answer)
{
	*answer = (struct bpf_fib_lookup){ .family = is_ipv4(to) ? AF_INET : AF_INET6, .tot_len = length, .ifindex = skb->ifindex };
	if (is_ipv4(to))
		answer->ipv4_dst = to->word[3];
	else
		__builtin_memcpy(answer->ipv6_dst, to, sizeof(*to));
	return bpf_fib_lookup(skb, answer, sizeof(*answer), BPF_FIB_LOOKUP_DIRECT);
}

static __always_inline __u32 mtu_towards(struct __sk_buff *skb, const struct ip *to)
{
	struct bpf_fib_lookup answer;

	return fib_lookup(skb, to, 0xffff, &answer) == BPF_FIB_LKUP_RET_FRAG_NEEDED ? answer.mtu_result : 0xffff;
}

/* A prohibited route stands for a peer that does not use this router. */
static __always_inline bool is_of_network(struct __sk_buff *skb, const struct ip *address)
{
	struct bpf_fib_lookup answer;
	long result = fib_lookup(skb, address, 1, &answer);

	if (result == BPF_FIB_LKUP_RET_PROHIBIT)
		return true;
	return (result == BPF_FIB_LKUP_RET_SUCCESS || result == BPF_FIB_LKUP_RET_NO_NEIGH) && answer.ifindex == skb->ifindex;
}

/* Where the MSS option of a SYN has its value, or 0. */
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

__noinline int clamp_mss(struct __sk_buff *skb, const struct packet *packet)
{
	if (!packet)
		return 0;

	const struct datagram *ip = &packet->ip;
	__u32 offset = find_mss(skb, ip), there = mtu_towards(skb, &ip->destination), back = mtu_towards(skb, &ip->source);
	__u16 mss = (there < back ? there : back) - TCP_HEADER - (ip->is_ipv6 ? sizeof(struct ipv6hdr) : sizeof(struct iphdr));
	__be16 old, new = bpf_htons(mss);

	if (!offset || bpf_skb_load_bytes(skb, offset, &old, sizeof(old)) || bpf_ntohs(old) <= mss ||
	    bpf_skb_store_bytes(skb, offset, &new, sizeof(new), 0))
		return 0;
	/* At an odd offset, each byte is in the other half of a word of the sum. */
	if (offset & 1)
		old = __builtin_bswap16(old), new = __builtin_bswap16(new);
	bpf_l4_csum_replace(skb, ip->transport + TCP_CHECKSUM, old, new, sizeof(new));
	return 0;
}

static __always_inline bool opens_connection(const struct datagram *ip)
{
	return ip->protocol == IPPROTO_TCP && ip->frag == UNFRAGMENTED && ip->tcp_flags & TCP_SYN;
}

SEC("classifier")
int from_network(struct __sk_buff *skb)
{
	struct packet packet = {};

	if (!parse_packet(skb, &packet) && opens_connection(&packet.ip))
		clamp_mss(skb, &packet);
	return TC_ACT_UNSPEC;
}

SEC("classifier")
int to_network(struct __sk_buff *skb)
{
	struct packet packet = {};
	__u32 ingress = skb->ingress_ifindex;

	/* The router's own packets, and those that it turns back, are no site's. */
	if (!ingress || ingress == skb->ifindex)
		return TC_ACT_UNSPEC;
	skb->priority = SHAPER | ingress;
	/* The switch drops and counts what cannot be read. */
	if (parse_packet(skb, &packet))
		return TC_ACT_UNSPEC;
	/* An ACL may trust the network's own addresses. */
	if (is_of_network(skb, &packet.ip.source))
		return TC_ACT_SHOT;
	if (opens_connection(&packet.ip))
		clamp_mss(skb, &packet);
	return TC_ACT_UNSPEC;
}
