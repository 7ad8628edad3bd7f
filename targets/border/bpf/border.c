// SPDX-License-Identifier: MIT OR GPL-2.0-only
/*
 * The gateway's tenant filters. These tc programs run in a tenant's namespace, on the link between its router and its
 * virtual network. They clamp the TCP MSS, pick a shaper class, and drop packets from remote sites that spoof the
 * network's addresses.
 */
#include <linux/pkt_cls.h>

#include "bpf/include/fib.h"
#include "bpf/include/mss.h"

char LICENSE[] SEC("license") = "Dual MIT/GPL";

/* The handle of southd's HTB qdisc. A packet's class is this plus the index of the link that it arrived on. */
#define SHAPER 0x53440000

/*
 * Looks up the route to an address. The kernel returns the route's MTU if `length` exceeds it, and otherwise its link.
 */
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

/*
 * Whether an address is inside the virtual network or a peered one. The route to such an address leads out of this
 * link. It is a `prohibit` route for a peered network that does not use this gateway.
 */
static __always_inline bool is_of_network(struct __sk_buff *skb, const struct ip *address)
{
	struct bpf_fib_lookup answer;
	long result = fib_lookup(skb, address, 1, &answer);

	if (result == BPF_FIB_LKUP_RET_PROHIBIT)
		return true;
	return is_routed(result) && answer.ifindex == skb->ifindex;
}

/* Lowers a SYN's MSS to fit the MTUs of the routes to both ends. */
__noinline int clamp_to_routes(struct __sk_buff *skb, const struct packet *packet)
{
	if (!packet)
		return 0;

	const struct datagram *ip = &packet->ip;
	__u32 there = mtu_towards(skb, &ip->destination), back = mtu_towards(skb, &ip->source);

	return clamp_mss(skb, ip, there < back ? there : back);
}

/* The link's ingress: packets from the virtual network. */
SEC("classifier")
int from_network(struct __sk_buff *skb)
{
	struct packet packet = {};

	if (!parse_packet(skb, &packet) && may_have_mss(&packet.ip))
		clamp_to_routes(skb, &packet);
	return TC_ACT_UNSPEC;
}

/* The link's egress: packets for the virtual network. */
SEC("classifier")
int to_network(struct __sk_buff *skb)
{
	struct packet packet = {};
	__u32 ingress = skb->ingress_ifindex;

	/* The router's own packets, and those that it hairpins, do not come from a remote site. */
	if (!ingress || ingress == skb->ifindex)
		return TC_ACT_UNSPEC;
	skb->priority = SHAPER | ingress;
	/* A malformed packet is left to the switch, which drops and counts it. */
	if (parse_packet(skb, &packet))
		return TC_ACT_UNSPEC;
	/* A site must not send from the network's own addresses, because ACLs may trust them. */
	if (is_of_network(skb, &packet.ip.source))
		return TC_ACT_SHOT;
	if (may_have_mss(&packet.ip))
		clamp_to_routes(skb, &packet);
	return TC_ACT_UNSPEC;
}
