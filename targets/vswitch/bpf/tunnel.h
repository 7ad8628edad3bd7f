/* SPDX-License-Identifier: MIT OR GPL-2.0-only */
/*
 * The overlay tunnel by way of the kernel's VXLAN device, in VXLAN or NVGRE. It carries the packets that `encap.h` and
 * `decap.h` leave to it.
 */
#pragma once
#include <linux/pkt_cls.h>

#include "bpf/include/fib.h"
#include "bpf/include/nvgre.h"
#include "counters.h"
#include "pkt_meta.h"
#include "ipsec.h"

/* Where a number that holds a VNI has the outer header's ECN field. */
#define ECN_SHIFT 28

/* Sets a packet's tunnel metadata for `host`. With an `ipsec_id`, the packet is marked for IPsec or else dropped. */
__noinline int encapsulate(struct __sk_buff *skb, const struct ip *host, __u32 vni, __u32 ipsec_id, __u32 tos)
{
	struct config *config = get_config();

	if (!host || !config || !config->tunnel_ifindex || set_tunnel(skb, host, vni, tos, &config->source4, &config->source6))
		return DROP_KERNEL_ERROR;
	if (!ipsec_id)
		return PASS;
	skb->mark = IPSEC_MARK | ipsec_id;
	return ipsec_id != IPSEC_NO_CREDENTIAL && config->flags & CAN_ENCRYPT ? PASS : DROP_NOT_ENCRYPTED;
}

/*
 * Returns the VNI of a packet from the VXLAN device, or 0 if it is to be refused, and sets its sender in `pkt_meta`. The
 * device applies the outer ECN field itself. For NVGRE that is in the result, above ECN_SHIFT.
 */
__noinline int read_tunnel_metadata(struct __sk_buff *skb)
{
	struct pkt_meta *meta = get_pkt_meta();
	struct config *config = get_config();

	if (!meta || !config)
		return 0;

	struct ip *host = &meta->sender;
	__u32 ecn = NOT_ECT;
	struct bpf_tunnel_key key = {};
	bool is_for_provider_address = true;

	if (!bpf_skb_get_tunnel_key(skb, &key, sizeof(key), 0)) {
		*host = ipv4_mapped(bpf_htonl(key.remote_ipv4));
		is_for_provider_address = bpf_htonl(key.local_ipv4) == config->source4.word[3];
	} else if (!bpf_skb_get_tunnel_key(skb, &key, sizeof(key), BPF_F_TUNINFO_IPV6)) {
		__builtin_memcpy(host, key.remote_ipv6, sizeof(*host));
		is_for_provider_address = same_ip((struct ip *)key.local_ipv6, &config->source6);
	} else if (skb->mark == MARK_NVGRE_IN) {
		*host = (struct ip){ { skb->cb[0], skb->cb[1], skb->cb[2], skb->cb[3] } };
		key.tunnel_id = skb->cb[4] & 0xffffff;
		ecn = skb->cb[4] >> 24;
	} else {
		return 0;
	}
	/*
	 * Anyone who can reach a public address can spoof a node's source, so only the provider address takes tunnel
	 * packets.
	 */
	if (config->flags & HAS_PUBLIC_ADDRESSES && !is_for_provider_address)
		return 0;
	return (key.tunnel_id ?: ANY_VLAN) | ecn << ECN_SHIFT;
}

/* Whether a packet's tunnel metadata leads to this host, as that of a hosted MUX may. */
static __always_inline bool is_tunnel_to_self(struct __sk_buff *skb, const struct config *config)
{
	struct bpf_tunnel_key key = {};

	/* The helper names the endpoints as a receiver would. */
	if (!bpf_skb_get_tunnel_key(skb, &key, sizeof(key), 0))
		return bpf_htonl(key.local_ipv4) == config->source4.word[3];
	return !bpf_skb_get_tunnel_key(skb, &key, sizeof(key), BPF_F_TUNINFO_IPV6) && same_ip((struct ip *)key.local_ipv6, &config->source6);
}

/* The tunnel device's egress. It is attached only for NVGRE, or when the host takes packets with no MUX. */
SEC("classifier")
int to_tunnel(struct __sk_buff *skb)
{
	struct config *config = get_config();

	if (!config)
		return TC_ACT_SHOT;
	/* The host's own routes have brought a packet for a NIC's public address. It must come in as if from the wire. */
	if (!has_tunnel_metadata(skb)) {
		if (!(config->flags & TAKES_DIRECT) || bpf_skb_store_bytes(skb, 0, &config->uplink, sizeof(config->uplink), 0))
			return TC_ACT_SHOT;
		return bpf_redirect(config->uplink_ifindex, BPF_F_INGRESS);
	}
	/*
	 * NVGRE goes directly to the uplink. So packets that must be encrypted, or that stay on this machine, stay VXLAN. So do
	 * those that go back to a MUX, which reads no NVGRE.
	 */
	if (!(config->flags & USES_NVGRE) || has_ipsec_mark(skb) || is_tunnel_to_self(skb, config) || is_returned(skb))
		return TC_ACT_UNSPEC;

	enum encap_result encap = nvgre_encap(skb);

	if (!encap) {
		count_unparsed(NODE, OUT, skb->len, DROP_KERNEL_ERROR);
		return TC_ACT_SHOT;
	}
	if (encap == ENCAP_DONE)
		return route_outer_packet(skb, config->tunnel_ifindex, config->uplink_ifindex);
	skb->mark = MARK_NVGRE_OUT;
	return bpf_redirect(skb->ifindex, BPF_F_INGRESS);
}

/*
 * Decapsulates NVGRE for this host, and redirects it to the tunnel device's ingress. Other packets get TC_ACT_UNSPEC.
 */
__noinline int nvgre_decap(struct __sk_buff *skb)
{
	struct pkt_meta *meta = new_pkt_meta();
	struct packet *packet = &meta->packet;
	struct config *config = get_config();
	struct {
		struct nvgre gre;
		struct ethernet ethernet;
	} __attribute__((packed, aligned(4))) inner;

	if (!meta || !config || parse_packet(skb, packet) || packet->ip.protocol != IPPROTO_GRE || packet->ip.frag != UNFRAGMENTED ||
	    !is_this_host(config, &packet->ip.destination) || bpf_skb_load_bytes(skb, packet->ip.transport, &inner, sizeof(inner)) ||
	    inner.gre.flags != bpf_htons(GRE_HAS_KEY) || inner.gre.protocol != bpf_htons(ETH_P_TEB))
		return TC_ACT_UNSPEC;

	__u32 excess = packet->ip.transport + sizeof(inner.gre), least = excess + ETH_HLEN + sizeof(struct ipv6hdr);

	/*
	 * bpf_skb_adjust_room refuses to leave less than an IP header of the outer family, so a short frame is padded.
	 */
	if ((skb->len < least && bpf_skb_change_tail(skb, least, 0)) ||
	    bpf_skb_adjust_room(skb, -excess, BPF_ADJ_ROOM_MAC, BPF_F_ADJ_ROOM_FIXED_GSO) ||
	    bpf_skb_store_bytes(skb, 0, &inner.ethernet, sizeof(inner.ethernet), BPF_F_INVALIDATE_HASH)) {
		count(NODE, IN, skb->len, packet, DROP_KERNEL_ERROR);
		return TC_ACT_SHOT;
	}
	skb->cb[0] = packet->ip.source.word[0];
	skb->cb[1] = packet->ip.source.word[1];
	skb->cb[2] = packet->ip.source.word[2];
	skb->cb[3] = packet->ip.source.word[3];
	skb->cb[4] = bpf_ntohl(inner.gre.key) >> 8 | (packet->ip.tos & ECN_MASK) << 24;
	skb->mark = MARK_NVGRE_IN;
	return bpf_redirect(config->tunnel_ifindex, BPF_F_INGRESS);
}
