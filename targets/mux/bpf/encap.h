/* SPDX-License-Identifier: MIT OR GPL-2.0-only */
/* VXLAN and NVGRE encapsulation in XDP. */
#pragma once
#include "balancer/bpf/select_backend.h"
#include "bpf/include/outer_headers.h"
#include "next_hop.h"

/* The length of the headers between the outer IP header and the inner frame. */
static __always_inline __u32 tunnel_header_size(const struct config *config)
{
	return config->uses_nvgre ? sizeof(struct nvgre) : sizeof(struct vxlan);
}

/* The bytes that encapsulation for `host` adds to a frame. */
static __always_inline __u32 overhead(const struct ip *host, const struct config *config)
{
	return (is_ipv4(host) ? sizeof(struct iphdr) : sizeof(struct ipv6hdr)) + tunnel_header_size(config) + ETH_HLEN;
}

/* Encapsulates a frame of `length` bytes, and returns the XDP action. After XDP_PASS the frame is unchanged. */
static __always_inline int xdp_encap(struct xdp_md *frame, __u32 length, const struct datagram *ip, const struct backend *backend,
				     const struct next_hop *hop, const struct config *config)
{
	bool ipv4 = is_ipv4(&backend->host), nvgre = config->uses_nvgre;
	__u32 payload = tunnel_header_size(config) + length;
	struct outer_ip outer_ip = {
		.source = ipv4 ? &config->source4 : &config->source6,
		.destination = &backend->host,
		.payload = payload,
		.protocol = nvgre ? IPPROTO_GRE : IPPROTO_UDP,
		.tos = outer_tos(ip, config->copies_dscp),
	};
	__u16 entropy = mix(mix_ip(0, &ip->source), (__u32)ip->source_port << 16 | ip->destination_port);

	if (bpf_xdp_adjust_head(frame, -overhead(&backend->host, config)))
		return XDP_PASS;

	struct ethernet *outer = (void *)(long)frame->data;
	void *header = outer + 1, *end = (void *)(long)frame->data_end, *tunnel_header;
	struct mac *inner;

	if (ipv4) {
		tunnel_header = header + sizeof(struct iphdr);
		if (tunnel_header + sizeof(struct vxlan) + ETH_HLEN > end)
			return XDP_ABORTED;
		write_ipv4(header, outer_ip);
	} else {
		tunnel_header = header + sizeof(struct ipv6hdr);
		if (tunnel_header + sizeof(struct vxlan) + ETH_HLEN > end)
			return XDP_ABORTED;
		write_ipv6(header, outer_ip);
	}
	*outer = (struct ethernet){ hop->destination, hop->source, bpf_htons(ipv4 ? ETH_P_IP : ETH_P_IPV6) };
	if (nvgre) {
		*(struct nvgre *)tunnel_header = nvgre_for(backend->vni);
		inner = tunnel_header + sizeof(struct nvgre);
	} else {
		*(struct vxlan *)tunnel_header = vxlan_for(backend->vni, entropy, payload);
		inner = tunnel_header + sizeof(struct vxlan);
	}
	inner[0] = backend->mac;
	inner[1] = config->router;
	return XDP_TX;
}
