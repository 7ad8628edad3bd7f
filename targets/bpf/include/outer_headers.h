/* SPDX-License-Identifier: MIT OR GPL-2.0-only */
/* Outer IP, VXLAN and GRE headers, for the tunnel packets that the programs build without a kernel device. */
#pragma once
#include "packet.h"
#include "vxlan.h"

#define VXLAN_PORT 4789
#define VXLAN_HAS_VNI 0x08000000
#define DYNAMIC_PORTS 0xc000
#define GRE_HAS_KEY 0x2000
#define DONT_FRAGMENT 0x4000

/* The values of the ECN field (RFC 3168, 5). */
enum ecn { NOT_ECT, ECT_1, ECT_0, CE };
#define ECN_MASK 3

/* The outer header's DSCP and ECN fields. ECN is always copied (RFC 6040, 4.1). */
static __always_inline __u8 outer_tos(const struct datagram *inner, bool copies_dscp)
{
	return copies_dscp ? inner->tos : inner->tos & ECN_MASK;
}

/* The outer UDP header and the VXLAN header (RFC 7348, 5). */
struct vxlan {
	__be16 source_port;
	__be16 destination_port;
	__be16 length;
	__sum16 checksum;
	__be32 flags;
	__be32 vni;
};

/* The headers for `length` bytes, counted from the UDP header. The source port has a flow hash, for the underlay's ECMP. */
static __always_inline struct vxlan vxlan_for(__u32 vni, __u16 hash, __u32 length)
{
	return (struct vxlan){
		.source_port = bpf_htons(DYNAMIC_PORTS | hash),
		.destination_port = bpf_htons(VXLAN_PORT),
		.length = bpf_htons(length),
		.flags = bpf_htonl(VXLAN_HAS_VNI),
		.vni = bpf_htonl(vni << 8),
	};
}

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

/* The sum of an IPv4 header that has no options. It folds to 0 if the header's checksum is right. */
static __always_inline __sum16 ipv4_checksum(const struct iphdr *header)
{
	__u32 sum = 0;

#pragma unroll
	for (int i = 0; i < sizeof(*header) / 2; i++)
		sum += ((__u16 *)header)[i];
	return csum_fold(sum);
}

/* The fields of an outer IP header. */
struct outer_ip {
	const struct ip *source;
	const struct ip *destination;
	/* The bytes after the header. */
	__u32 payload;
	__u8 protocol;
	__u8 tos;
	/* In IPv4, a packet may be fragmented on its way only if it has a unique `id` (RFC 6864). */
	bool may_fragment;
	__u16 id;
};

static __always_inline void write_ipv4(struct iphdr *header, struct outer_ip outer)
{
	*header = (struct iphdr){
		.version = 4,
		.ihl = 5,
		.tos = outer.tos,
		.tot_len = bpf_htons(sizeof(*header) + outer.payload),
		.id = bpf_htons(outer.id),
		.frag_off = outer.may_fragment ? 0 : bpf_htons(DONT_FRAGMENT),
		.ttl = TUNNEL_TTL,
		.protocol = outer.protocol,
		.saddr = outer.source->word[3],
		.daddr = outer.destination->word[3],
	};
	header->check = ipv4_checksum(header);
}

static __always_inline void write_ipv6(struct ipv6hdr *header, struct outer_ip outer)
{
	*header = (struct ipv6hdr){
		.version = 6,
		.priority = outer.tos >> 4,
		.flow_lbl[0] = outer.tos << 4,
		.payload_len = bpf_htons(outer.payload),
		.nexthdr = outer.protocol,
		.hop_limit = TUNNEL_TTL,
	};
	*(struct ip *)&header->saddr = *outer.source;
	*(struct ip *)&header->daddr = *outer.destination;
}
