/* SPDX-License-Identifier: MIT OR GPL-2.0-only */
/* Rewrites a packet in place into an ICMP or ICMPv6 message for its sender. */
#pragma once
#include "packet.h"

/* The ICMP code "fragmentation needed". */
#define UNREACHABLE4_TOO_BIG 4

#define REPLY_TTL 64
/* The longest body of a message, which is the most that one call of bpf_csum_diff takes. */
#define MAX_BODY 512
/* A length that is beyond any offset at which an offloaded checksum can start. See `finish_reply`. */
#define PAST_CHECKSUM 512

struct icmp_header {
	__u8 type;
	__u8 code;
	__sum16 checksum;
	__be32 rest;
};

/* An ICMP message under construction. It lives in a per-CPU map, because it is too large for the stack. */
struct reply {
	struct ethernet ethernet;
	__u16 ttl;
	struct ip source;
	struct ip destination;
	struct icmp_header icmp;
	__u32 body[MAX_BODY / 4];
};

struct {
	__uint(type, BPF_MAP_TYPE_PERCPU_ARRAY);
	__type(key, __u32);
	__type(value, struct reply);
	__uint(max_entries, 1);
} scratch SEC(".maps");

static __always_inline struct reply *get_reply(void)
{
	__u32 key = 0;

	return bpf_map_lookup_elem(&scratch, &key);
}

/* Starts a reply to the sender of `packet`, from `mac` and `ip`. The caller fills in `icmp` and `body`. */
static __always_inline struct reply *begin_reply(const struct packet *packet, const struct mac *mac, const struct ip *ip)
{
	struct reply *reply = get_reply();

	if (reply) {
		reply->ethernet = (struct ethernet){ packet->ethernet.source, *mac, packet->ethernet.type };
		reply->source = *ip;
		reply->destination = packet->ip.source;
		reply->ttl = REPLY_TTL;
	}
	return reply;
}

static __always_inline long store_ipv4_header(struct __sk_buff *skb, const struct reply *reply, __u32 payload)
{
	struct iphdr header = {
		.version = 4,
		.ihl = 5,
		.tot_len = bpf_htons(sizeof(header) + payload),
		.frag_off = bpf_htons(0x4000),
		.ttl = reply->ttl,
		.protocol = IPPROTO_ICMP,
		.saddr = reply->source.word[3],
		.daddr = reply->destination.word[3],
	};

	header.check = csum_fold(bpf_csum_diff(NULL, 0, (__be32 *)&header, sizeof(header), 0));
	return bpf_skb_store_bytes(skb, ETH_HLEN, &header, sizeof(header), 0);
}

static __always_inline long store_ipv6_header(struct __sk_buff *skb, const struct reply *reply, __u32 payload)
{
	struct ipv6hdr header = {
		.version = 6,
		.payload_len = bpf_htons(payload),
		.nexthdr = IPPROTO_ICMPV6,
		.hop_limit = reply->ttl,
	};

	__builtin_memcpy(&header.saddr, &reply->source, sizeof(header.saddr));
	__builtin_memcpy(&header.daddr, &reply->destination, sizeof(header.daddr));
	return bpf_skb_store_bytes(skb, ETH_HLEN, &header, sizeof(header), 0);
}

/* Replaces the packet with the reply. Its body has `length` bytes, a multiple of four. Returns 0 on success. */
__noinline int finish_reply(struct __sk_buff *skb, __u64 length)
{
	struct reply *reply = get_reply();

	KEEP_BOUNDS_CHECK(length);
	if (!reply || length < 4 || length > MAX_BODY)
		return -1;

	bool ipv4 = is_ipv4(&reply->source);
	__u32 offset = ETH_HLEN + (ipv4 ? sizeof(struct iphdr) : sizeof(struct ipv6hdr));
	__u32 payload = sizeof(reply->icmp) + length, sum = 0;

	if (!ipv4)
		sum = bpf_csum_diff(NULL, 0, reply->source.word, 2 * sizeof(struct ip), bpf_htonl(payload + IPPROTO_ICMPV6));
	sum = bpf_csum_diff(NULL, 0, (__be32 *)&reply->icmp, sizeof(reply->icmp), sum);
	reply->icmp.checksum = csum_fold(bpf_csum_diff(NULL, 0, reply->body, length, sum));
	/*
	 * The original packet may have asked for checksum offload, which would write a checksum into the middle of the
	 * reply. The kernel cancels that request when the bytes where the checksum starts are cut from the front. So
	 * the packet is grown by PAST_CHECKSUM, and that much is then cut.
	 */
	return bpf_skb_change_tail(skb, offset + payload + PAST_CHECKSUM, 0) ||
	       bpf_skb_adjust_room(skb, -PAST_CHECKSUM, BPF_ADJ_ROOM_MAC, 0) ||
	       bpf_skb_store_bytes(skb, 0, &reply->ethernet, sizeof(reply->ethernet), 0) ||
	       (ipv4 ? store_ipv4_header(skb, reply, payload) : store_ipv6_header(skb, reply, payload)) ||
	       bpf_skb_store_bytes(skb, offset, &reply->icmp, sizeof(reply->icmp) + length, BPF_F_INVALIDATE_HASH);
}

/* Packs an ICMP error's type, its code and the last four bytes of its header into one function argument. */
static __always_inline __u64 icmp_error(__u8 type, __u8 code, __u32 rest)
{
	return (__u64)type << 40 | (__u64)code << 32 | rest;
}

/* The error for path MTU discovery: "fragmentation needed" or "packet too big". */
static __always_inline __u64 too_big(const struct datagram *ip, __u32 mtu)
{
	return ip->is_ipv6 ? icmp_error(ICMP6_TOO_BIG, 0, mtu) : icmp_error(ICMP4_UNREACHABLE, UNREACHABLE4_TOO_BIG, mtu);
}

/*
 * Rewrites a packet into the ICMP `error` that quotes it, from `mac` and `from`. Returns 1 if there is an error to
 * send.
 */
__noinline int make_icmp_error(struct __sk_buff *skb, const struct packet *packet, const struct mac *mac,
			       const struct ip *from, __u64 error)
{
	if (!packet || !mac || !from)
		return 0;

	const struct datagram *ip = &packet->ip;
	struct icmp_header icmp = { .type = error >> 40, .code = error >> 32, .rest = bpf_htonl((__u32)error) };

	/* These packets get no ICMP error (RFC 1812, 4.3.2.7 and RFC 4443, 2.4). */
	if (ip->kind == ICMP_ERROR || (!ip->is_ipv6 && ip->frag == LATER_FRAGMENT) || is_multicast(&ip->source) ||
	    (is_multicast_mac(&packet->ethernet.destination) && !(ip->is_ipv6 && icmp.type == ICMP6_TOO_BIG)))
		return 0;

	struct reply *reply = begin_reply(packet, mac, from);
	__u64 length = (ip->end - ETH_HLEN) & ~3;

	if (length > MAX_BODY)
		length = MAX_BODY;
	KEEP_BOUNDS_CHECK(length);
	if (!reply || length < 4 || length > MAX_BODY || bpf_skb_load_bytes(skb, ETH_HLEN, reply->body, length))
		return 0;
	reply->icmp = icmp;
	return !finish_reply(skb, length);
}
