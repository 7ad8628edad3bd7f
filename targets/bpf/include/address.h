/* SPDX-License-Identifier: MIT OR GPL-2.0-only */
/* Predicates and comparisons for IP and MAC addresses. */
#pragma once
#include "table.h"

/* The IPv4-mapped form of an IPv4 address, ::ffff:a.b.c.d, which is how the maps hold it. */
static __always_inline struct ip ipv4_mapped(__be32 address)
{
	return (struct ip){ { 0, 0, bpf_htonl(0xffff), address } };
}

static __always_inline bool is_ipv4(const struct ip *ip)
{
	return !(ip->word[0] | ip->word[1] | (ip->word[2] ^ bpf_htonl(0xffff)));
}

static __always_inline bool is_unspecified(const struct ip *ip)
{
	return !(ip->word[0] | ip->word[1] | ip->word[2] | ip->word[3]);
}

static __always_inline bool is_link_local(const struct ip *ip)
{
	return (ip->word[0] & bpf_htonl(0xffc00000)) == bpf_htonl(0xfe800000);
}

/* Whether an address is multicast or the limited broadcast address, 255.255.255.255. */
static __always_inline bool is_multicast(const struct ip *ip)
{
	if (!is_ipv4(ip))
		return (ip->word[0] & bpf_htonl(0xff000000)) == bpf_htonl(0xff000000);
	return (ip->word[3] & bpf_htonl(0xf0000000)) == bpf_htonl(0xe0000000) || ip->word[3] == 0xffffffff;
}

/* Whether an address is one that no router forwards to: multicast, broadcast, link-local, loopback or unspecified. */
static __always_inline bool is_unroutable(const struct ip *ip)
{
	__u32 first = bpf_ntohl(ip->word[3]) >> 16;

	if (is_ipv4(ip))
		return is_multicast(ip) || first >> 8 == 0 || first >> 8 == 127 || first == (169 << 8 | 254);
	return is_multicast(ip) || is_link_local(ip) || !ip->word[0];
}

static __always_inline bool same_ip(const struct ip *a, const struct ip *b)
{
	return !((a->word[0] ^ b->word[0]) | (a->word[1] ^ b->word[1]) | (a->word[2] ^ b->word[2]) |
		 (a->word[3] ^ b->word[3]));
}

static __always_inline bool same_mac(const struct mac *a, const struct mac *b)
{
	return !((a->word[0] ^ b->word[0]) | (a->word[1] ^ b->word[1]) | (a->word[2] ^ b->word[2]));
}

/* Whether a MAC is multicast, which includes broadcast. */
static __always_inline bool is_multicast_mac(const struct mac *mac)
{
	return mac->word[0] & bpf_htons(0x0100);
}
