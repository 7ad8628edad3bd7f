/* SPDX-License-Identifier: MIT OR GPL-2.0-only */
/*
 * Encapsulation without the VXLAN device. The program writes the outer headers, and hands the packet to the neighbour
 * that the host's routes give. Checksum and segmentation offload stay in force.
 */
#pragma once
#include <linux/pkt_cls.h>

#include "underlay.h"

#define MAX_IP_LENGTH 0xffff

/* The headers that are put before an inner IP packet. The padding aligns the outer IP header. */
struct outer_headers {
	__u16 padding;
	struct ethernet ethernet;
	__u8 rest[sizeof(struct ipv6hdr) + sizeof(struct vxlan) + ETH_HLEN];
} __attribute__((aligned(4)));

static __always_inline __u8 tunnel_tos(const struct pkt_meta *meta, const struct config *config)
{
	return outer_tos(&meta->packet.ip, config->flags & COPIES_DSCP || meta->decisions.current.action.steps & STEP_SET_DSCP);
}

/* A hash of a packet's connection. A later fragment gets that of the first, since the key has its ports. */
static __always_inline __u16 flow_hash(const struct flow_key *key, __u32 vni)
{
	__u32 hash = vni ^ ((__u32)key->local_port << 16 | key->remote_port);

#pragma unroll
	for (int i = 0; i < 4; i++)
		hash = ((hash ^ key->local.word[i]) * 0x9e3779b1 ^ key->remote.word[i]) * 0x85ebca6b;
	return (hash ^ hash >> 16) * 0x9e3779b1 >> 18;
}

/* Grows the packet and writes its outer headers. `ipv4` and `nvgre` must be constants. Returns a tc action. */
static __always_inline int push_headers(struct __sk_buff *skb, struct pkt_meta *meta, const struct config *config,
					struct underlay_route *route, bool ipv4, bool nvgre)
{
	const struct forwarding *to = &record_of(meta)->forwarding;
	const __u32 ip_size = ipv4 ? sizeof(struct iphdr) : sizeof(struct ipv6hdr);
	const __u32 tunnel_size = nvgre ? sizeof(struct nvgre) : sizeof(struct vxlan), size = ip_size + tunnel_size + ETH_HLEN;
	struct outer_headers headers;
	struct outer_ip outer = {
		.source = ipv4 ? &config->source4 : &config->source6,
		.destination = &to->host,
		.payload = tunnel_size + skb->len,
		.protocol = nvgre ? IPPROTO_GRE : IPPROTO_UDP,
		.tos = tunnel_tos(meta, config),
		/* The VXLAN device's packets may be fragmented on their way too. */
		.may_fragment = !nvgre,
		.id = nvgre ? 0 : route->id,
	};
	__u64 flags = BPF_F_ADJ_ROOM_FIXED_GSO | BPF_F_ADJ_ROOM_NO_CSUM_RESET | BPF_F_ADJ_ROOM_ENCAP_L2_ETH |
		      BPF_F_ADJ_ROOM_ENCAP_L2(ETH_HLEN) | (nvgre ? BPF_F_ADJ_ROOM_ENCAP_L4_GRE : BPF_F_ADJ_ROOM_ENCAP_L4_UDP) |
		      (ipv4 ? BPF_F_ADJ_ROOM_ENCAP_L3_IPV4 : BPF_F_ADJ_ROOM_ENCAP_L3_IPV6);

	/* The helper refuses a packet that still has the offload marks of an earlier tunnel, and leaves it unchanged. */
	if (ip_size + outer.payload > MAX_IP_LENGTH || bpf_skb_adjust_room(skb, size, BPF_ADJ_ROOM_MAC, flags))
		return TC_ACT_UNSPEC;
	route->id += meta->packet.segments;
	/* The kernel fills in the outer MACs. */
	headers.ethernet = (struct ethernet){ .type = bpf_htons(ipv4 ? ETH_P_IP : ETH_P_IPV6) };
	if (ipv4)
		write_ipv4((void *)headers.rest, outer);
	else
		write_ipv6((void *)headers.rest, outer);
	if (nvgre)
		*(struct nvgre *)(headers.rest + ip_size) = nvgre_for(to->vni);
	else
		*(struct vxlan *)(headers.rest + ip_size) = vxlan_for(to->vni, route->hash, outer.payload);
	*(struct ethernet *)(headers.rest + ip_size + tunnel_size) = meta->packet.ethernet;
	if (bpf_skb_store_bytes(skb, 0, &headers.ethernet, ETH_HLEN + size, 0))
		return TC_ACT_SHOT;
	skb->mark = 0;
	return bpf_redirect_neigh(route->ifindex, &route->next_hop, sizeof(route->next_hop), 0);
}

/*
 * Sends the packet through its action's tunnel. Returns TC_ACT_REDIRECT, or TC_ACT_UNSPEC with the packet unchanged if
 * the VXLAN device must carry it: to encrypt it, to fragment it, or because no plain route leads to the host.
 */
__noinline int encap_and_send(struct __sk_buff *skb)
{
	struct pkt_meta *meta = get_pkt_meta();
	struct config *config = get_config();

	if (!meta || !config || !(config->flags & TUNNELS_IN_BPF))
		return TC_ACT_UNSPEC;

	const struct action_record *record = record_of(meta);
	bool ipv4 = is_ipv4(&record->forwarding.host), nvgre = config->flags & USES_NVGRE;
	__u32 overhead = (ipv4 ? sizeof(struct iphdr) : sizeof(struct ipv6hdr)) + (nvgre ? sizeof(struct nvgre) : sizeof(struct vxlan)) + ETH_HLEN;

	if (record->forwarding.ipsec_id || wire_length(skb, &meta->packet) > config->mtu || is_unspecified(ipv4 ? &config->source4 : &config->source6))
		return TC_ACT_UNSPEC;

	struct underlay_route *route = find_underlay_route(skb, meta, config, flow_hash(&record->key, record->forwarding.vni), config->mtu + overhead);

	if (!route)
		return TC_ACT_UNSPEC;
	if (nvgre)
		return ipv4 ? push_headers(skb, meta, config, route, true, true) : push_headers(skb, meta, config, route, false, true);
	return ipv4 ? push_headers(skb, meta, config, route, true, false) : push_headers(skb, meta, config, route, false, false);
}
