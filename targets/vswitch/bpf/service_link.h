/* SPDX-License-Identifier: MIT OR GPL-2.0-only */
/*
 * The service link, a veth pair to the service namespace, where the agent has its sockets for DNS and health checks.
 * Each guest address is translated to an alias there, so tenants' addresses may overlap. The guest sees the agent at
 * its router's address.
 */
#pragma once
#include <linux/if_packet.h>

#include "flow.h"
#include "rate_limit.h"
#include "rewrite.h"

#define DNS_PORT 53
/* The most DNS packets that a NIC may send in a tenth of a second. */
#define QUERIES_PER_TENTH 100

/* The address on the service link that has this host number. */
static __always_inline struct ip on_service_link(bool is_ipv6, __u32 number)
{
	if (is_ipv6)
		return (struct ip){ { bpf_htonl(SERVICE_PREFIX6), 0, 0, bpf_htonl(number) } };
	return ipv4_mapped(bpf_htonl(SERVICE_PREFIX4 | number));
}

/* Whether a packet for the router may be a reply in a TCP connection that the agent opened, such as a health check. */
static __always_inline bool answers_service(const struct address *source, const struct datagram *ip)
{
	return source->alias && ip->protocol == IPPROTO_TCP && ip->frag == UNFRAGMENTED && !is_syn(ip) &&
	       same_ip(&ip->destination, &source->router);
}

static __always_inline bool asks_dns(const struct address *source, const struct datagram *ip)
{
	return source->flags & HAS_DNS && ip->kind == HAS_PORTS && ip->frag == UNFRAGMENTED &&
	       ip->destination_port == bpf_htons(DNS_PORT) && same_ip(&ip->destination, &source->router);
}

/* Counts a DNS packet, and returns whether the NIC and its network are both within their rate limits. */
static __always_inline bool may_ask_dns(const struct address *source, const struct packet *packet)
{
	return within_rate(source->nic, RATE_DNS, QUERIES_PER_TENTH, packet->segments) &&
	       take_rate(source->network, SHARED_QUERIES, packet->segments, 0);
}

/* Translates a guest's packet for the service link: from its alias, to the agent's address. */
__noinline int address_to_service(struct __sk_buff *skb, struct datagram *ip, __u32 alias)
{
	if (!ip)
		return DROP_KERNEL_ERROR;

	struct ip from = on_service_link(ip->is_ipv6, alias), to = on_service_link(ip->is_ipv6, SERVICE_HOST);

	if (rewrite(skb, ip, SOURCE, &from, SAME_PORT) || rewrite(skb, ip, DESTINATION, &to, SAME_PORT))
		return DROP_KERNEL_ERROR;
	bpf_skb_change_type(skb, PACKET_HOST);
	return PASS;
}

/*
 * Translates a packet of the agent back for its guest, and sets the receiver in `pkt_meta`. Returns whether the alias
 * leads to an open port.
 */
static __always_inline bool address_to_guest(struct __sk_buff *skb, struct pkt_meta *meta, const struct config *config)
{
	struct packet *packet = &meta->packet;
	__u32 number = bpf_ntohl(packet->ip.destination.word[3]) & MAX_ALIAS;
	struct alias *alias = bpf_map_lookup_elem(&aliases, &number);
	struct fdb_entry *fdb = alias ? fdb_lookup(alias->vni, &alias->mac) : NULL;

	if (!fdb || !fdb->ifindex)
		return false;
	meta->receiver = *fdb;
	packet->ethernet.destination = alias->mac;
	packet->ethernet.source = config->router;
	if (bpf_skb_store_bytes(skb, 0, &packet->ethernet, sizeof(packet->ethernet), 0) ||
	    rewrite(skb, &packet->ip, SOURCE, &alias->router, SAME_PORT) || rewrite(skb, &packet->ip, DESTINATION, &alias->ip, SAME_PORT))
		return false;
	if (fdb->flags & BRIDGED && packet->ip.source_port != bpf_htons(DNS_PORT)) {
		flow_key_of(&meta->other, fdb->nic, &packet->ip, true);
		LRU_UPDATE(probed, &meta->other, &number, tenant_of(fdb->nic), SHARED_PROBED);
	}
	return true;
}
