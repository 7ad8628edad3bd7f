/* SPDX-License-Identifier: MIT OR GPL-2.0-only */
/*
 * NVGRE encapsulation that needs no GRE module. The other programs redirect packets to the VXLAN device as usual, and a
 * program on that device's egress writes the NVGRE headers and takes them from there. So no other code needs to know
 * which encapsulation is in use.
 */
#pragma once
#include "outer_headers.h"

enum encap_result { ENCAP_FAILED, ENCAP_DONE, ENCAP_NEEDS_REPARSE };

/*
 * Encapsulates a packet in NVGRE, for the endpoints and the VNI in its tunnel metadata. After ENCAP_NEEDS_REPARSE the
 * bytes are right, but the kernel's header offsets and protocol still describe the inner packet.
 */
static __always_inline enum encap_result nvgre_encap(struct __sk_buff *skb)
{
	struct bpf_tunnel_key key = {};
	struct ethernet inner;
	bool ipv4 = !bpf_skb_get_tunnel_key(skb, &key, sizeof(key), 0);

	if ((!ipv4 && bpf_skb_get_tunnel_key(skb, &key, sizeof(key), BPF_F_TUNINFO_IPV6)) ||
	    bpf_skb_load_bytes(skb, 0, &inner, sizeof(inner)))
		return ENCAP_FAILED;

	__u32 payload = sizeof(struct nvgre) + skb->len, gre_at = ETH_HLEN + (ipv4 ? sizeof(struct iphdr) : sizeof(struct ipv6hdr));
	__u64 flags = BPF_F_ADJ_ROOM_FIXED_GSO | BPF_F_ADJ_ROOM_ENCAP_L4_GRE | BPF_F_ADJ_ROOM_ENCAP_L2_ETH |
		      BPF_F_ADJ_ROOM_ENCAP_L2(ETH_HLEN) | (ipv4 ? BPF_F_ADJ_ROOM_ENCAP_L3_IPV4 : BPF_F_ADJ_ROOM_ENCAP_L3_IPV6);
	struct ethernet outer = { .type = bpf_htons(ipv4 ? ETH_P_IP : ETH_P_IPV6) };
	struct nvgre gre = nvgre_for(key.tunnel_id);
	/* This helper refuses ARP, and a packet that arrived in NVGRE. The latter still has its offload flags. */
	bool needs_reparse = bpf_skb_adjust_room(skb, gre_at + sizeof(gre), BPF_ADJ_ROOM_MAC, flags);
	long error = needs_reparse ? bpf_skb_change_head(skb, gre_at + sizeof(gre), 0) : 0;

	/* `bpf_skb_get_tunnel_key` names the endpoints as a receiver would, so "remote" is this host. */
	if (ipv4) {
		struct ip from = ipv4_mapped(bpf_htonl(key.remote_ipv4)), to = ipv4_mapped(bpf_htonl(key.local_ipv4));
		struct iphdr header;

		write_ipv4(&header, (struct outer_ip){ &from, &to, payload, IPPROTO_GRE, key.tunnel_tos });
		error = error ?: bpf_skb_store_bytes(skb, ETH_HLEN, &header, sizeof(header), 0);
	} else {
		struct ipv6hdr header;

		write_ipv6(&header, (struct outer_ip){ (struct ip *)key.remote_ipv6, (struct ip *)key.local_ipv6, payload,
						       IPPROTO_GRE, key.tunnel_tos });
		error = error ?: bpf_skb_store_bytes(skb, ETH_HLEN, &header, sizeof(header), 0);
	}
	if (error || bpf_skb_store_bytes(skb, 0, &outer, sizeof(outer), 0) || bpf_skb_store_bytes(skb, gre_at, &gre, sizeof(gre), 0) ||
	    bpf_skb_store_bytes(skb, gre_at + sizeof(gre), &inner, sizeof(inner), 0))
		return ENCAP_FAILED;
	return needs_reparse ? ENCAP_NEEDS_REPARSE : ENCAP_DONE;
}
