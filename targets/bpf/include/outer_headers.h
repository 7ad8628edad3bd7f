/* SPDX-License-Identifier: MIT OR GPL-2.0-only */
/* Outer IP and GRE headers, for the tunnel packets that the programs build without a kernel device. */
#pragma once
#include "packet.h"
#include "vxlan.h"

#define GRE_HAS_KEY 0x2000

/* The NVGRE header (RFC 7637, 3.2). */
struct nvgre {
	__be16 flags;
	__be16 protocol;
	/* The VNI, then the 8-bit FlowID. The FlowID stays 0, so that a plain gretap device can be a peer. */
	__be32 key;
};

static __always_inline struct nvgre nvgre_for(__u32 vni)
{
	return (struct nvgre){ bpf_htons(GRE_HAS_KEY), bpf_htons(ETH_P_TEB), bpf_htonl(vni << 8) };
}

/* Writes an outer IPv4 header, with its checksum, for `payload` bytes. */
static __always_inline void write_ipv4(struct iphdr *header, const struct ip *from, const struct ip *to, __u8 protocol, __u32 payload)
{
	__u32 sum = 0;

	*header = (struct iphdr){
		.version = 4,
		.ihl = 5,
		.tot_len = bpf_htons(sizeof(*header) + payload),
		/* Don't Fragment is set, because the packet has no unique identification (RFC 6864). */
		.frag_off = bpf_htons(0x4000),
		.ttl = TUNNEL_TTL,
		.protocol = protocol,
		.saddr = from->word[3],
		.daddr = to->word[3],
	};
#pragma unroll
	for (int i = 0; i < sizeof(*header) / 2; i++)
		sum += ((__u16 *)header)[i];
	header->check = csum_fold(sum);
}

/* Writes an outer IPv6 header for `payload` bytes. */
static __always_inline void write_ipv6(struct ipv6hdr *header, const struct ip *from, const struct ip *to, __u8 protocol, __u32 payload)
{
	*header = (struct ipv6hdr){
		.version = 6,
		.payload_len = bpf_htons(payload),
		.nexthdr = protocol,
		.hop_limit = TUNNEL_TTL,
	};
	*(struct ip *)&header->saddr = *from;
	*(struct ip *)&header->daddr = *to;
}
