/* SPDX-License-Identifier: MIT OR GPL-2.0-only */
/*
 * Decapsulation without the VXLAN device, on the uplink's ingress. It takes the usual tunnel packet, and leaves any
 * other unchanged for the kernel, which checks it and hands it to `from_tunnel`.
 */
#pragma once
#include <linux/if_packet.h>
#include <linux/pkt_cls.h>

#include "bpf/include/outer_headers.h"
#include "neighbour.h"
#include "rewrite.h"
#include "tunnel.h"

/* Flags of bpf_skb_adjust_room that are newer than the oldest headers that this builds with. */
#define DECAP_L3_IPV4 (1ull << 7)
#define DECAP_L3_IPV6 (1ull << 8)
#define DECAP_L4_GRE (1ull << 9)
#define DECAP_L4_UDP (1ull << 10)

/* A result of `decap`. */
#define DECAP_FAILED (-1)

/* For how long packets follow one that was left to the VXLAN device, so that they do not overtake it. */
#define FOLLOW_NANOSECONDS (SECOND / 50)
#define FOLLOW_SLOTS 64

/* When a GSO packet was last left to the VXLAN device, by a hash of its outer source port. */
TABLE(left_to_device, PERCPU_ARRAY, __u32, __u64, FOLLOW_SLOTS, 0);

/* A tunnel packet's headers after the outer IP header, with the start of the inner one. */
struct tunnel_headers {
	union {
		struct vxlan vxlan;
		/* NVGRE's header is shorter, so it is read into the end. */
		struct {
			__u32 unused[2];
			struct nvgre gre;
		};
	};
	struct ethernet ethernet;
	__u8 inner[10];
};

/* What `decap` needs of the outer IP header. */
struct outer_fields {
	__u32 size;
	__u32 payload;
	__u8 protocol;
	__u8 tos;
};

/* Reads the outer IP header. Returns false unless it is a plain one for this host's tunnel address. */
static __always_inline bool read_outer_ip(struct __sk_buff *skb, const struct config *config, struct ip *sender, struct outer_fields *outer)
{
	struct ipv6hdr buffer;

	if (skb->protocol == bpf_htons(ETH_P_IP)) {
		const struct iphdr *ip = header_pointer(skb, TC, ETH_HLEN, &buffer, sizeof(*ip));

		if (!ip || ip->daddr != config->source4.word[3] || ip->version != 4 || ip->ihl != 5 ||
		    ip->frag_off & ~bpf_htons(DONT_FRAGMENT) || ipv4_checksum(ip))
			return false;
		*sender = ipv4_mapped(ip->saddr);
		*outer = (struct outer_fields){ sizeof(*ip), bpf_ntohs(ip->tot_len) - sizeof(*ip), ip->protocol, ip->tos };
		return is_ipv4(&config->source4);
	}

	const struct ipv6hdr *ip = skb->protocol == bpf_htons(ETH_P_IPV6) ? header_pointer(skb, TC, ETH_HLEN, &buffer, sizeof(*ip)) : NULL;

	if (!ip || ip->version != 6 || !same_ip((struct ip *)&ip->daddr, &config->source6))
		return false;
	*sender = *(struct ip *)&ip->saddr;
	*outer = (struct outer_fields){ sizeof(*ip), bpf_ntohs(ip->payload_len), ip->nexthdr, traffic_class(ip) };
	return !is_ipv4(sender) && !is_unspecified(&config->source6);
}

/*
 * Whether the inner packet is one that the switch only forwards. It may have to resize a fragment or a neighbour
 * solicitation, and the kernel's header offsets are fit for that only after the VXLAN device.
 */
static __always_inline bool is_plain_ip(const struct tunnel_headers *headers)
{
	const __u8 *ip = headers->inner;

	if (headers->ethernet.type == bpf_htons(ETH_P_IP))
		return !((ip[6] & 0x3f) | ip[7]);
	return headers->ethernet.type == bpf_htons(ETH_P_IPV6) && ip[6] != IPPROTO_HOPOPTS && ip[6] != IPPROTO_ROUTING &&
	       ip[6] != IPPROTO_DSTOPTS && ip[6] != IPPROTO_FRAGMENT && (ip[6] != IPPROTO_ICMPV6 || ip[7] != ND_TTL);
}

/* On a kernel that cannot decapsulate GSO packets: whether this is one, or may be of the same flow as a recent one. */
static __always_inline bool follows_gso(struct __sk_buff *skb, __u32 hash)
{
	__u32 slot = hash % FOLLOW_SLOTS;
	__u64 *last = bpf_map_lookup_elem(&left_to_device, &slot), time = bpf_ktime_get_coarse_ns();

	if (last && skb->gso_size)
		*last = time;
	return !last || time - *last <= FOLLOW_NANOSECONDS;
}

/*
 * Removes the outer headers of a tunnel packet from a known node, and sets its sender in `pkt_meta`. Returns its VNI with
 * the ECN field above ECN_SHIFT, or 0 if it is unchanged, or DECAP_FAILED.
 */
__noinline int decap(struct __sk_buff *skb)
{
	struct pkt_meta *meta = get_pkt_meta();
	struct config *config = get_config();
	struct tunnel_headers headers;
	struct outer_fields outer;
	__u32 vni, size;

	if (!meta || !config || !config->tunnel_ifindex || skb->pkt_type != PACKET_HOST || skb->vlan_present ||
	    !read_outer_ip(skb, config, &meta->sender, &outer) || ETH_HLEN + outer.size + outer.payload != skb->len)
		return 0;
	if (outer.protocol == IPPROTO_UDP) {
		/* Only the kernel can verify a UDP checksum. */
		if (bpf_skb_load_bytes(skb, ETH_HLEN + outer.size, &headers, sizeof(headers)) ||
		    headers.vxlan.destination_port != bpf_htons(VXLAN_PORT) || headers.vxlan.checksum ||
		    bpf_ntohs(headers.vxlan.length) != outer.payload || headers.vxlan.flags != bpf_htonl(VXLAN_HAS_VNI) ||
		    headers.vxlan.vni & bpf_htonl(0xff))
			return 0;
		size = sizeof(struct vxlan);
		vni = bpf_ntohl(headers.vxlan.vni) >> 8;
	} else {
		headers.vxlan.source_port = 0;
		if (outer.protocol != IPPROTO_GRE || !(config->flags & USES_NVGRE) ||
		    bpf_skb_load_bytes(skb, ETH_HLEN + outer.size, &headers.gre, sizeof(headers) - sizeof(headers.unused)) ||
		    headers.gre.flags != bpf_htons(GRE_HAS_KEY) || headers.gre.protocol != bpf_htons(ETH_P_TEB))
			return 0;
		size = sizeof(struct nvgre);
		vni = bpf_ntohl(headers.gre.key) >> 8;
	}

	__u64 flags = BPF_F_ADJ_ROOM_FIXED_GSO | BPF_F_ADJ_ROOM_NO_CSUM_RESET;
	bool is_udp = outer.protocol == IPPROTO_UDP;

	if (!is_plain_ip(&headers) || !cached_node(&meta->nodes, cache_generation(), &meta->sender))
		return 0;
	if (config->flags & CAN_DECAP_GSO)
		flags |= is_udp ? DECAP_L4_UDP : DECAP_L4_GRE;
	else if (follows_gso(skb, bpf_ntohs(headers.vxlan.source_port)))
		return 0;
	if (headers.ethernet.type != skb->protocol) {
		if (!(config->flags & CAN_DECAP_OTHER_FAMILY))
			return 0;
		flags |= headers.ethernet.type == bpf_htons(ETH_P_IP) ? DECAP_L3_IPV4 : DECAP_L3_IPV6;
	}
	if (bpf_skb_adjust_room(skb, -(outer.size + size + ETH_HLEN), BPF_ADJ_ROOM_MAC, flags))
		return 0;
	/* A NIC counts the outer UDP header among the checksums that it has verified. */
	if (is_udp)
		bpf_csum_level(skb, BPF_CSUM_LEVEL_DEC);
	if (bpf_skb_store_bytes(skb, 0, &headers.ethernet, ETH_HLEN, BPF_F_INVALIDATE_HASH))
		return DECAP_FAILED;
	return (vni ?: ANY_VLAN) | (outer.tos & ECN_MASK) << ECN_SHIFT;
}

/* Gives a parsed packet the congestion mark of its outer header (RFC 6040, 4.2). Returns PASS or a reason to drop. */
__noinline int merge_ecn(struct __sk_buff *skb, struct datagram *ip, __u32 outer)
{
	if (!ip)
		return DROP_KERNEL_ERROR;

	__u8 inner = ip->tos & ECN_MASK;

	if (inner == NOT_ECT)
		return outer == CE ? DROP_CONGESTION : PASS;
	if (inner == CE || inner == outer || outer == NOT_ECT || outer == ECT_0)
		return PASS;
	return set_tos(skb, ip, (ip->tos & ~ECN_MASK) | outer);
}

/*
 * Returns the `config_flag` bits of what this kernel's bpf_skb_adjust_room can do. It is never attached. The agent
 * test-runs it on a long IPv4 frame.
 */
SEC("classifier")
int probe_decap(struct __sk_buff *skb)
{
	const int excess = sizeof(struct iphdr) + sizeof(struct vxlan) + ETH_HLEN;
	bool clears_gso = !bpf_skb_adjust_room(skb, -excess, BPF_ADJ_ROOM_MAC, DECAP_L4_UDP) &&
			  !bpf_skb_adjust_room(skb, -excess, BPF_ADJ_ROOM_MAC, DECAP_L4_GRE);

	return (clears_gso ? CAN_DECAP_GSO : 0) | (bpf_skb_adjust_room(skb, -excess, BPF_ADJ_ROOM_MAC, DECAP_L3_IPV6) ? 0 : CAN_DECAP_OTHER_FAMILY);
}
