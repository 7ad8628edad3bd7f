/* SPDX-License-Identifier: MIT OR GPL-2.0-only */
/* The packet parser. It reads a frame's headers once, into a struct that the later stages consult. */
#pragma once
#include <linux/if_ether.h>
#include <linux/in.h>
#include <linux/ip.h>
#include <linux/ipv6.h>

#include "address.h"

#define TCP_FIN 0x01
#define TCP_SYN 0x02
#define TCP_RST 0x04
#define TCP_ACK 0x10

#define ICMP4_ECHO_REPLY 0
#define ICMP4_UNREACHABLE 3
#define ICMP4_ECHO 8
#define ICMP4_TIME_EXCEEDED 11
#define ICMP4_PARAMETER_PROBLEM 12
#define ICMP6_UNREACHABLE 1
#define ICMP6_TOO_BIG 2
#define ICMP6_TIME_EXCEEDED 3
#define ICMP6_ECHO 128
#define ICMP6_ECHO_REPLY 129

#define VLAN_ID 0x0fff
#define VLAN_TAG_SIZE 4

#define MAX_EXTENSION_HEADERS 6
/* The largest offset that is read in place. The verifier needs offsets in a frame to be bounded. */
#define MAX_OFFSET 0x7fff

struct ethernet {
	struct mac destination;
	struct mac source;
	__be16 type;
};

enum parse_result { PARSE_OK, MALFORMED, NOT_IP };

/* The type of program that is running. It is always a compile-time constant, so the other type's code is left out. */
enum hook { TC, XDP };

/* Whether a packet is a fragment, and if so whether it has the transport header. */
enum fragment_position { UNFRAGMENTED, FIRST_FRAGMENT, LATER_FRAGMENT };

/* What the transport header holds. HAS_PORTS is TCP or UDP. A later fragment is always OTHER. */
enum l4_kind { OTHER, HAS_PORTS, ECHO_REQUEST, ECHO_REPLY, ICMP_ERROR };

/* The parsed IP and transport headers of a packet, or of the packet that an ICMP error quotes. */
struct datagram {
	struct ip source;
	struct ip destination;
	__u32 fragment_id;
	/* TCP's sequence and acknowledgement numbers. For SCTP, `sequence` is the verification tag. */
	__be32 sequence;
	__be32 acknowledgement;
	/* Offsets in the frame: the end of the IP packet, the transport header and the transport's payload. */
	__u32 end;
	__u16 transport;
	__u16 payload;
	/* For an ICMP echo, both ports hold its identifier. */
	__be16 source_port;
	__be16 destination_port;
	__u8 protocol;
	/* An `enum l4_kind`. */
	__u8 kind;
	/* An `enum fragment_position`. */
	__u8 frag;
	__u8 ttl;
	/* The DSCP and ECN fields. */
	__u8 tos;
	/* Set for IPv4 without Don't Fragment. */
	__u8 may_fragment;
	__u8 tcp_flags;
	__u8 icmp_type;
	__u8 icmp_code;
	__u8 is_ipv6;
};

/* A parsed frame. */
struct packet {
	struct datagram ip;
	struct ethernet ethernet;
	/* The number of packets that this is on the wire. It is more than 1 for a GSO or GRO packet. */
	__u16 segments;
	/* Whether it arrived in a tunnel from a MUX. Only the host's switch sets this. */
	bool is_from_mux;
	/* Whether a load balancer has chosen its receiver, and takes it back if that was wrong. Likewise. */
	bool is_balanced;
};

/*
 * Returns a pointer to `length` bytes at `offset`, as the kernel's skb_header_pointer does, or NULL if the frame is too
 * short. Bytes in the linear part are read in place, and others are copied to `buffer`.
 * `length` must be a constant.
 */
static __always_inline const void *header_pointer(void *frame, enum hook hook, __u64 offset, void *buffer, __u32 length)
{
	struct xdp_md *xdp = frame;
	struct __sk_buff *skb = frame;
	void *start = (void *)(long)(hook == XDP ? xdp->data : skb->data);
	void *end = (void *)(long)(hook == XDP ? xdp->data_end : skb->data_end);

	if (!__builtin_constant_p(offset))
		KEEP_BOUNDS_CHECK(offset);
	if (offset <= MAX_OFFSET) {
		start += offset;
		KEEP_BOUNDS_CHECK(start);
		if (start + length <= end)
			return start;
	}
	if (hook == XDP)
		return bpf_xdp_load_bytes(xdp, offset, buffer, length) ? NULL : buffer;
	return bpf_skb_load_bytes(skb, offset, buffer, length) ? NULL : buffer;
}

/* Copies `length` bytes at `offset` out of the frame. Returns 0 on success. */
static __always_inline long load_bytes(void *frame, enum hook hook, __u64 offset, void *to, __u32 length)
{
	if (hook == TC)
		return bpf_skb_load_bytes(frame, offset, to, length);

	const void *from = header_pointer(frame, XDP, offset, to, length);

	if (!from)
		return -1;
	__builtin_memcpy(__builtin_assume_aligned(to, 2), __builtin_assume_aligned(from, 2), length);
	return 0;
}

/*
 * The length of a frame whose IP packet ends at `end`. A jumbo frame in XDP has further buffers, and they are looked at
 * only if the first does not hold that packet.
 */
static __always_inline __u32 frame_length(void *frame, enum hook hook, __u32 end)
{
	struct xdp_md *xdp = frame;

	if (hook == TC)
		return ((struct __sk_buff *)frame)->len;

	__u64 linear = (long)xdp->data_end - (long)xdp->data;

	/* Without this, clang may keep the low halves of the two pointers, which the verifier refuses. */
	KEEP_BOUNDS_CHECK(linear);
	return end <= linear ? linear : bpf_xdp_get_buff_len(xdp);
}

static __always_inline bool is_gso(void *frame, enum hook hook)
{
	return hook == TC && ((struct __sk_buff *)frame)->gso_size;
}

/* Folds a 32-bit sum into an Internet checksum. */
static __always_inline __sum16 csum_fold(__u32 sum)
{
	sum = (sum & 0xffff) + (sum >> 16);
	return ~(sum + (sum >> 16));
}

static __always_inline bool has_ports(__u8 protocol)
{
	return protocol == IPPROTO_TCP || protocol == IPPROTO_UDP;
}

/* Whether this is the first packet of a TCP handshake: SYN without ACK. */
static __always_inline bool is_syn(const struct datagram *ip)
{
	return (ip->tcp_flags & (TCP_SYN | TCP_ACK)) == TCP_SYN;
}

/* Whether a load balancer's rule can name a port of this protocol. */
static __always_inline bool has_listeners(__u8 protocol)
{
	return has_ports(protocol) || protocol == IPPROTO_SCTP;
}

/* Whether this is a TCP SYN or an SCTP INIT, the only packet whose verification tag is 0 (RFC 9260, 8.5.1). */
static __always_inline bool opens_connection(const struct datagram *ip)
{
	return is_syn(ip) || (ip->protocol == IPPROTO_SCTP && !ip->sequence && ip->frag != LATER_FRAGMENT);
}

/* Whether this is a packet of a TCP or SCTP connection that its receiver must know already. A RST does not count. */
static __always_inline bool is_midstream(const struct datagram *ip)
{
	if (ip->protocol == IPPROTO_SCTP)
		return ip->sequence;
	return (ip->tcp_flags & (TCP_SYN | TCP_RST | TCP_ACK)) == TCP_ACK;
}

/* The protocol to put in a fragment's key. It is 0 for IPv6, where fragments of one datagram may differ in it. */
static __always_inline __u8 fragment_protocol(const struct datagram *ip)
{
	return ip->is_ipv6 ? 0 : ip->protocol;
}

static __always_inline bool is_icmp(const struct datagram *ip)
{
	return ip->protocol == (ip->is_ipv6 ? IPPROTO_ICMPV6 : IPPROTO_ICMP);
}

static __always_inline enum parse_result parse_ipv4(void *frame, enum hook hook, __u32 offset, struct datagram *ip)
{
	struct iphdr buffer;
	const struct iphdr *header = header_pointer(frame, hook, offset, &buffer, sizeof(buffer));

	if (!header || header->version != 4 || header->ihl < 5)
		return MALFORMED;

	__u16 fragment = bpf_ntohs(header->frag_off);

	ip->source = ipv4_mapped(header->saddr);
	ip->destination = ipv4_mapped(header->daddr);
	ip->protocol = header->protocol;
	ip->ttl = header->ttl;
	ip->tos = header->tos;
	ip->transport = offset + header->ihl * 4;
	/* A GSO packet of more than 64 KiB (BIG TCP) has 0 in its length field. */
	ip->end = !header->tot_len && is_gso(frame, hook) ? frame_length(frame, hook, 0) : offset + bpf_ntohs(header->tot_len);
	ip->fragment_id = header->id;
	ip->may_fragment = !(fragment & 0x4000);
	ip->frag = fragment & 0x1fff ? LATER_FRAGMENT : fragment & 0x2000 ? FIRST_FRAGMENT : UNFRAGMENTED;
	/* A TCP fragment at offset 8 could overwrite the flags that the ACLs saw (RFC 1858). */
	return (fragment & 0x1fff) == 1 && header->protocol == IPPROTO_TCP ? MALFORMED : PARSE_OK;
}

static __always_inline __u8 traffic_class(const struct ipv6hdr *header)
{
	return header->priority << 4 | header->flow_lbl[0] >> 4;
}

/* Parses the IPv6 header, and skips up to MAX_EXTENSION_HEADERS extension headers. */
static __always_inline enum parse_result parse_ipv6(void *frame, enum hook hook, __u32 offset, struct datagram *ip)
{
	struct ipv6hdr buffer;
	const struct ipv6hdr *header = header_pointer(frame, hook, offset, &buffer, sizeof(buffer));

	if (!header || header->version != 6)
		return MALFORMED;
	__builtin_memcpy(&ip->source, &header->saddr, sizeof(ip->source));
	__builtin_memcpy(&ip->destination, &header->daddr, sizeof(ip->destination));
	/* IPv4-mapped addresses are refused, because the maps would take them for IPv4. */
	if (is_ipv4(&ip->source) || is_ipv4(&ip->destination))
		return MALFORMED;
	offset += sizeof(buffer);
	ip->ttl = header->hop_limit;
	ip->tos = traffic_class(header);
	ip->end = !header->payload_len && is_gso(frame, hook) ? frame_length(frame, hook, 0) : offset + bpf_ntohs(header->payload_len);

	__u8 next = header->nexthdr;

	for (int i = 0; i <= MAX_EXTENSION_HEADERS; i++) {
		struct {
			__u8 next;
			__u8 length;
			__be16 offset;
			__u32 id;
		} extension;

		if (ip->frag == LATER_FRAGMENT || (next != IPPROTO_HOPOPTS && next != IPPROTO_ROUTING &&
						   next != IPPROTO_DSTOPTS && next != IPPROTO_FRAGMENT)) {
			ip->protocol = next;
			ip->transport = offset;
			return PARSE_OK;
		}
		if (load_bytes(frame, hook, offset, &extension, sizeof(extension)))
			return MALFORMED;
		if (next == IPPROTO_FRAGMENT) {
			__u16 offset = bpf_ntohs(extension.offset);

			if (ip->frag != UNFRAGMENTED)
				return MALFORMED;
			ip->fragment_id = extension.id;
			ip->frag = offset & 0xfff8 ? LATER_FRAGMENT : offset & 1 ? FIRST_FRAGMENT : UNFRAGMENTED;
			extension.length = 0;
		}
		offset += 8 + extension.length * 8;
		next = extension.next;
	}
	return MALFORMED;
}

static __always_inline enum l4_kind icmp_kind(const struct datagram *ip)
{
	__u8 type = ip->icmp_type;

	if (type == (ip->is_ipv6 ? ICMP6_ECHO : ICMP4_ECHO))
		return ECHO_REQUEST;
	if (type == (ip->is_ipv6 ? ICMP6_ECHO_REPLY : ICMP4_ECHO_REPLY))
		return ECHO_REPLY;
	if (ip->is_ipv6)
		return type < ICMP6_ECHO ? ICMP_ERROR : OTHER;
	if (type == ICMP4_UNREACHABLE || type == ICMP4_TIME_EXCEEDED || type == ICMP4_PARAMETER_PROBLEM)
		return ICMP_ERROR;
	return OTHER;
}

/* Parses a TCP, UDP or ICMP header. `quoted` says that the packet is inside an ICMP error. */
static __always_inline enum parse_result parse_transport(void *frame, enum hook hook, struct datagram *ip, bool quoted)
{
	const union start {
		__u8 byte[16];
		__be16 word[8];
		__be32 number[4];
	} *header;
	union start buffer;

	ip->payload = ip->transport;
#ifdef READS_SCTP_PORTS
	/* NAT cannot change them, as the checksum is a CRC. So the kind stays OTHER. */
	if (ip->protocol == IPPROTO_SCTP && ip->frag != LATER_FRAGMENT) {
		if (!(header = header_pointer(frame, hook, ip->transport, &buffer, 8)))
			return MALFORMED;
		ip->payload += 8;
		ip->source_port = header->word[0];
		ip->destination_port = header->word[1];
		ip->sequence = header->number[1];
	}
#endif
	if (ip->frag == LATER_FRAGMENT || !(has_ports(ip->protocol) || is_icmp(ip)))
		return PARSE_OK;
	/* An ICMP error may quote as little as eight bytes of the transport header. */
	if (ip->protocol == IPPROTO_TCP && !quoted) {
		if (!(header = header_pointer(frame, hook, ip->transport, &buffer, 16)) || header->byte[12] >> 4 < 5)
			return MALFORMED;
		ip->payload += (header->byte[12] >> 4) * 4;
		ip->tcp_flags = header->byte[13];
		ip->sequence = header->number[1];
		ip->acknowledgement = header->number[2];
	} else {
		if (!(header = header_pointer(frame, hook, ip->transport, &buffer, 8)))
			return MALFORMED;
		ip->payload += 8;
	}
	if (has_ports(ip->protocol)) {
		ip->kind = HAS_PORTS;
		ip->source_port = header->word[0];
		ip->destination_port = header->word[1];
		return PARSE_OK;
	}
	ip->icmp_type = header->byte[0];
	ip->icmp_code = header->byte[1];
	ip->kind = icmp_kind(ip);
	if (ip->kind == ECHO_REQUEST || ip->kind == ECHO_REPLY)
		ip->source_port = ip->destination_port = header->word[2];
	return PARSE_OK;
}

/* Parses the IP packet at `offset` into `ip`. The caller zeroes `ip` and sets `is_ipv6`. */
static __always_inline enum parse_result read_datagram(void *frame, enum hook hook, __u32 offset, struct datagram *ip)
{
	bool quoted = offset != ETH_HLEN;

	if ((ip->is_ipv6 ? parse_ipv6(frame, hook, offset, ip) : parse_ipv4(frame, hook, offset, ip)) ||
	    parse_transport(frame, hook, ip, quoted))
		return MALFORMED;
	/*
	 * Headers must lie inside the IP packet. In the frame's padding, the ACLs would see them and the receiver would
	 * not.
	 */
	return !quoted && (ip->end > frame_length(frame, hook, ip->end) || ip->payload > ip->end) ? MALFORMED : PARSE_OK;
}

/*
 * `read_datagram` for tc, as a global function. The verifier checks a global function, one without `static`, once and
 * not at each call. It assumes that any pointer argument may be NULL, which is why such functions test them.
 */
__noinline int parse_datagram(struct __sk_buff *skb, __u32 offset, struct datagram *ip)
{
	return ip ? read_datagram(skb, TC, offset, ip) : MALFORMED;
}

/* Whether an ICMP error quotes complete headers of a packet whose source is the error's destination. */
static __always_inline bool quotes_receiver(const struct datagram *error, const struct datagram *quoted)
{
	return quoted->payload <= error->end && same_ip(&quoted->source, &error->destination);
}

static __always_inline bool is_arp(const struct packet *packet)
{
	return packet->ethernet.type == bpf_htons(ETH_P_ARP);
}

/* Removes a priority tag, which is a VLAN tag with the ID 0. Such a frame counts as untagged (IEEE 802.1Q, 9.6). */
static __always_inline void strip_priority_tag(struct __sk_buff *skb)
{
	__be16 tag = bpf_htons(skb->vlan_tci);

	/* The kernel has usually moved the tag out of the frame. */
	if (skb->vlan_present ? skb->vlan_proto != bpf_htons(ETH_P_8021Q) :
				skb->protocol != bpf_htons(ETH_P_8021Q) || bpf_skb_load_bytes(skb, ETH_HLEN, &tag, sizeof(tag)))
		return;
	if (!(tag & bpf_htons(VLAN_ID)))
		bpf_skb_vlan_pop(skb);
}

/* Parses an ARP, IPv4 or IPv6 frame into a zeroed `packet`. A frame with a VLAN tag counts as NOT_IP. */
static __always_inline enum parse_result parse_packet(struct __sk_buff *skb, struct packet *packet)
{
	const struct ethernet *ethernet = (void *)(long)skb->data;

	packet->segments = 1;
	if ((void *)(ethernet + 1) <= (void *)(long)skb->data_end)
		packet->ethernet = *ethernet;
	else if (bpf_skb_load_bytes(skb, 0, &packet->ethernet, sizeof(packet->ethernet)))
		return MALFORMED;
	if (skb->vlan_present)
		return NOT_IP;
	if (is_arp(packet))
		return PARSE_OK;
	packet->ip.is_ipv6 = packet->ethernet.type == bpf_htons(ETH_P_IPV6);
	if (!packet->ip.is_ipv6 && packet->ethernet.type != bpf_htons(ETH_P_IP))
		return NOT_IP;

	enum parse_result error = parse_datagram(skb, ETH_HLEN, &packet->ip);
	__u32 size = skb->gso_size;

	/* The segments are computed, because a tap device leaves skb->gso_segs at zero. */
	if (!error && size && packet->ip.end > packet->ip.payload)
		packet->segments = (packet->ip.end - packet->ip.payload + size - 1) / size;
	return error;
}

/* The length of the IP packet on the wire. For a GSO packet, that of its longest segment. */
static __always_inline __u32 wire_length(struct __sk_buff *skb, const struct packet *packet)
{
	return (packet->segments > 1 ? packet->ip.payload + skb->gso_size : packet->ip.end) - ETH_HLEN;
}
