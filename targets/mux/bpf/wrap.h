/* SPDX-License-Identifier: MIT OR GPL-2.0-only */
/* Writes the VXLAN headers in XDP. */
#pragma once
#include "balancer/bpf/choose.h"
#include "bpf/include/vxlan.h"
#include "next_hop.h"

#define HAS_VNI 0x08000000
#define DYNAMIC_PORTS 0xc000

/* What follows the outer IP header. */
struct envelope {
	__be16 source_port;
	__be16 destination_port;
	__be16 length;
	__sum16 checksum;
	__be32 flags;
	__be32 vni;
	struct mac destination;
	struct mac source;
};

static __always_inline __u32 overhead(const struct ip *host)
{
	return (is_ipv4(host) ? sizeof(struct iphdr) : sizeof(struct ipv6hdr)) + offsetof(struct envelope, destination) + ETH_HLEN;
}

static __always_inline void write_ipv4(struct iphdr *header, const struct ip *from, const struct ip *to, __u32 payload)
{
	__u32 sum = 0;

	*header = (struct iphdr){
		.version = 4,
		.ihl = 5,
		.tot_len = bpf_htons(sizeof(*header) + payload),
		/* With no identifier of its own, it must not be fragmented (RFC 6864). */
		.frag_off = bpf_htons(0x4000),
		.ttl = TUNNEL_TTL,
		.protocol = IPPROTO_UDP,
		.saddr = from->word[3],
		.daddr = to->word[3],
	};
#pragma unroll
	for (int i = 0; i < sizeof(*header) / 2; i++)
		sum += ((__u16 *)header)[i];
	header->check = fold(sum);
}

static __always_inline void write_ipv6(struct ipv6hdr *header, const struct ip *from, const struct ip *to, __u32 payload)
{
	*header = (struct ipv6hdr){
		.version = 6,
		.payload_len = bpf_htons(payload),
		.nexthdr = IPPROTO_UDP,
		.hop_limit = TUNNEL_TTL,
	};
	*(struct ip *)&header->saddr = *from;
	*(struct ip *)&header->daddr = *to;
}

/* Makes a frame of `length` bytes ready to send. XDP_PASS leaves it as it was. */
static __always_inline int wrap(struct xdp_md *frame, __u32 length, const struct datagram *ip, const struct backend *backend,
				const struct next_hop *hop, const struct config *config)
{
	bool ipv4 = is_ipv4(&backend->host);
	__u32 payload = offsetof(struct envelope, destination) + length;
	/* The underlay spreads tunnels over its paths by this. */
	__u16 entropy = mix(mix_ip(0, &ip->source), (__u32)ip->source_port << 16 | ip->destination_port);

	if (bpf_xdp_adjust_head(frame, -overhead(&backend->host)))
		return XDP_PASS;

	struct ethernet *outer = (void *)(long)frame->data;
	void *header = outer + 1, *end = (void *)(long)frame->data_end;
	struct envelope *envelope;

	if (ipv4) {
		envelope = header + sizeof(struct iphdr);
		if ((void *)(envelope + 1) > end)
			return XDP_ABORTED;
		write_ipv4(header, &config->source4, &backend->host, payload);
	} else {
		envelope = header + sizeof(struct ipv6hdr);
		if ((void *)(envelope + 1) > end)
			return XDP_ABORTED;
		write_ipv6(header, &config->source6, &backend->host, payload);
	}
	*outer = (struct ethernet){ hop->destination, hop->source, bpf_htons(ipv4 ? ETH_P_IP : ETH_P_IPV6) };
	*envelope = (struct envelope){
		.source_port = bpf_htons(DYNAMIC_PORTS | entropy),
		.destination_port = bpf_htons(VXLAN_PORT),
		.length = bpf_htons(payload),
		.flags = bpf_htonl(HAS_VNI),
		.vni = bpf_htonl(backend->vni << 8),
		.destination = backend->mac,
		.source = config->router,
	};
	return XDP_TX;
}
