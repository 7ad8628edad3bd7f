/* SPDX-License-Identifier: MIT OR GPL-2.0-only */
/*
 * The flow cache. It remembers the back end of a flow for the rest of the current second, so that most packets need
 * neither their service nor their entry in `connections`. A lookup reads one cache line and calls no function.
 *
 * An entry has no key, only a tag: a hash of the 5-tuple, the VIP's slot, the cache generation, the second and the back
 * end. So any change to the tables ends it, and one that two CPUs have written at once matches no packet. The
 * generation is a random number, so a client cannot choose an address that gets another's tag.
 */
#pragma once
#include "pkt_meta.h"

/* The bits of a tag that hold its second, so that stale entries are replaced first. */
#define TAG_SECOND 0xffull

/* It is mapped so that the kernel aligns its sets with cache lines. */
TABLE(flow_cache, ARRAY, __u32, struct flow_cache_set, FLOW_CACHE_SETS, BPF_F_MMAPABLE);

/* Where a flow is in the cache, and its tag without the back end. */
struct flow_place {
	struct flow_cache_set *set;
	__u64 tag;
};

/* `ports` is both ports as they are in the packet. */
static __always_inline struct flow_place place_of(const struct ip *client, __u32 ports, __u8 protocol, __u32 slot, __u64 generation, __u32 second)
{
	__u64 hash = mix(mix_ip(mix(generation, slot), client), (__u64)ports << 8 | protocol);
	__u32 index = hash % FLOW_CACHE_SETS;
	__u64 tag = mix(hash, second) + ((__u64)slot << 8);

	return (struct flow_place){ bpf_map_lookup_elem(&flow_cache, &index), (tag & ~TAG_SECOND) | (second & TAG_SECOND) };
}

static __always_inline __u64 tag_with(struct flow_place place, __u64 backend)
{
	return place.tag ^ (backend * 0x9e3779b97f4a7c15 & ~TAG_SECOND);
}

/* The back end of a cached flow, or 0. */
static __always_inline __u64 cached_backend_of(struct flow_place place)
{
#pragma unroll
	for (int i = 0; place.set && i < FLOW_CACHE_WAYS; i++) {
		__u64 backend = *(volatile __u64 *)&place.set->way[i].backend;

		if (place.set->way[i].tag == tag_with(place, backend))
			return backend;
	}
	return 0;
}

/* Gives a flow a back end in the cache, or with 0 takes it out. */
static __always_inline void cache_flow(struct flow_place place, __u64 backend)
{
	if (!place.set)
		return;

	struct cached_flow *victim = &place.set->way[(place.tag >> 32) % FLOW_CACHE_WAYS];

#pragma unroll
	for (int i = FLOW_CACHE_WAYS - 1; i >= 0; i--) {
		struct cached_flow *way = &place.set->way[i];

		if (way->tag == tag_with(place, way->backend))
			way->tag = ~place.tag;
		if ((way->tag ^ place.tag) & TAG_SECOND)
			victim = way;
	}
	if (backend)
		*victim = (struct cached_flow){ .tag = tag_with(place, backend), .backend = backend };
}

/*
 * Reads a frame for an uplink's MAC whose flow may be in the cache: UDP, or TCP that neither opens nor closes, whole in the first
 * buffer, and with no options or extension headers in IP. Returns false for any other. `ipv6` must be a constant.
 */
static __always_inline bool read_plain_packet(struct xdp_md *frame, const struct config *config, struct pkt_meta *meta, bool ipv6,
					      struct datagram *ip)
{
	const struct ethernet *ethernet = (void *)(long)frame->data;
	const struct ipv6hdr *v6 = (void *)(ethernet + 1);
	const struct iphdr *v4 = (void *)(ethernet + 1);
	const __u8 *transport = ipv6 ? (void *)(v6 + 1) : (void *)(v4 + 1), *end = (void *)(long)frame->data_end;

	if (transport + 8 > end || ethernet->type != bpf_htons(ipv6 ? ETH_P_IPV6 : ETH_P_IP) ||
	    (int)(meta->uplink = uplink_with(config, &ethernet->destination)) < 0)
		return false;
	ip->is_ipv6 = ipv6;
	ip->kind = HAS_PORTS;
	ip->source = ipv6 ? *(struct ip *)&v6->saddr : ipv4_mapped(v4->saddr);
	ip->destination = ipv6 ? *(struct ip *)&v6->daddr : ipv4_mapped(v4->daddr);
	ip->protocol = ipv6 ? v6->nexthdr : v4->protocol;
	ip->tos = ipv6 ? traffic_class(v6) : v4->tos;
	ip->end = ETH_HLEN + (ipv6 ? sizeof(*v6) + bpf_ntohs(v6->payload_len) : bpf_ntohs(v4->tot_len));
	ip->payload = ETH_HLEN + (ipv6 ? sizeof(*v6) : sizeof(*v4));
	ip->source_port = ((__be16 *)transport)[0];
	ip->destination_port = ((__be16 *)transport)[1];
	if (ipv6 ? v6->version != 6 || is_ipv4(&ip->source) || is_ipv4(&ip->destination) :
		   *(__u8 *)v4 != 0x45 || v4->frag_off & bpf_htons(0x3fff))
		return false;
	if (ip->protocol == IPPROTO_UDP)
		ip->payload += 8;
	else if (ip->protocol == IPPROTO_TCP && transport + 20 <= end && transport[12] >> 4 >= 5 && !(transport[13] & (TCP_SYN | TCP_FIN | TCP_RST)))
		ip->payload += (transport[12] >> 4) * 4;
	else
		return false;
	return ip->payload <= ip->end && ip->end <= frame_length(frame, XDP, 0);
}
