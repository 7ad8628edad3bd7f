/* SPDX-License-Identifier: MIT OR GPL-2.0-only */
/*
 * The ARP and IPv6 neighbour discovery responder. In a virtual network, requests are answered from `endpoints` and
 * never forwarded.
 */
#pragma once
#include "bpf/include/neighbour_reply.h"
#include "pkt_meta.h"

/* The sender of a request: a local NIC of `network`, or, if `vni` is set, a VXLAN peer that does not run southd. */
struct requester {
	__u64 network;
	__u32 vni;
	/* For a local NIC, its configured MAC, whatever source its frame has. */
	struct mac mac;
};

/* Whether this is link-local control traffic: ARP, neighbour discovery, IGMP or MLD. */
static __always_inline bool is_link_control(const struct packet *packet)
{
	const struct datagram *ip = &packet->ip;

	if (!ip->is_ipv6)
		return is_arp(packet) || ip->protocol == IPPROTO_IGMP;
	return is_icmp(ip) && ((ip->icmp_type >= MLD_QUERY && ip->icmp_type <= ND_REDIRECT) || ip->icmp_type == MLD2_REPORT);
}

/*
 * Whether a packet cannot have crossed a router, and will not. On a VLAN such packets bypass the ACLs. It must satisfy
 * `is_link_control` or `is_dhcp`.
 */
static __always_inline bool stays_on_link(const struct packet *packet)
{
	const struct datagram *ip = &packet->ip;

	if (is_arp(packet))
		return true;
	if (ip->icmp_type >= ROUTER_SOLICITATION && ip->icmp_type <= ND_REDIRECT)
		return ip->ttl == ND_TTL;
	return is_multicast_mac(&packet->ethernet.destination) && is_multicast(&ip->destination) &&
	       (ip->protocol == IPPROTO_UDP || ip->ttl == 1);
}

/* The owner of `target`, if this host should answer the requester for it. */
static __always_inline struct endpoint *find_neighbour(const struct requester *requester, const struct ip *target)
{
	struct endpoint *endpoint = find_endpoint(requester->network, target);

	if (!endpoint)
		return NULL;
	if (requester->vni) {
		/* A peer floods its request to every host, and only the NIC's own host answers. */
		struct fdb_entry *fdb = fdb_lookup(requester->vni, &endpoint->mac);

		return endpoint->vni == requester->vni && fdb && fdb->ifindex ? endpoint : NULL;
	}
	return !endpoint->vni || fdb_lookup(endpoint->vni, &requester->mac) ? endpoint : NULL;
}

/*
 * Whether a request needs no answer. A guest that announces or probes an address would take an answer for a conflict, so
 * it gets none for its own address, nor for a VIP or a shared address, which it may hold.
 */
static __always_inline bool needs_no_answer(const struct endpoint *endpoint, const struct requester *requester, bool is_probe)
{
	return same_mac(&endpoint->mac, &requester->mac) || (is_probe && (endpoint->role == VIP || endpoint->role == SHARED));
}

static __always_inline int answer_arp(struct __sk_buff *skb, const struct packet *packet, const struct requester *requester)
{
	struct arp arp;

	if (!read_arp(skb, &arp))
		return DROP_MALFORMED;
	if (arp.operation != bpf_htons(ARP_REQUEST))
		return CONSUMED;

	bool is_probe = !arp.sender || arp.sender == arp.target;
	struct ip target = ipv4_mapped(arp.target);
	struct endpoint *endpoint = find_neighbour(requester, &target);

	if (!endpoint)
		return is_probe ? CONSUMED : DROP_NO_NEIGHBOUR;
	if (needs_no_answer(endpoint, requester, is_probe))
		return CONSUMED;
	return write_arp_reply(skb, &arp, &packet->ethernet.source, &endpoint->mac) ? DROP_KERNEL_ERROR : ANSWERED_IN_PLACE;
}

static __always_inline int answer_solicitation(struct __sk_buff *skb, const struct packet *packet, const struct requester *requester)
{
	bool is_probe = is_unspecified(&packet->ip.source);
	struct ip target;

	if (!read_nd_target(skb, &packet->ip, &target))
		return DROP_MALFORMED;

	struct endpoint *endpoint = find_neighbour(requester, &target);

	if (!endpoint)
		return is_probe ? CONSUMED : DROP_NO_NEIGHBOUR;
	if (needs_no_answer(endpoint, requester, is_probe))
		return CONSUMED;
	if (write_advertisement(skb, packet, &target, &endpoint->mac, endpoint->role == ROUTER ? NA_ROUTER : 0))
		return DROP_KERNEL_ERROR;
	return ANSWERED_IN_PLACE;
}

/* Answers, consumes or drops a packet that satisfies `is_link_control`. */
__noinline int serve_link(struct __sk_buff *skb, const struct packet *packet, const struct requester *requester)
{
	if (!packet || !requester)
		return DROP_KERNEL_ERROR;
	if (is_arp(packet))
		return answer_arp(skb, packet, requester);
	if (packet->ip.icmp_type == NEIGHBOUR_SOLICITATION)
		return answer_solicitation(skb, packet, requester);
	if (packet->ip.icmp_type == ROUTER_ADVERTISEMENT || packet->ip.icmp_type == ND_REDIRECT)
		return DROP_FORBIDDEN_ND;
	return CONSUMED;
}
