/* SPDX-License-Identifier: MIT OR GPL-2.0-only */
/*
 * DHCP handling. Requests and router solicitations are punted to the agent, which answers or relays them. Only a trusted
 * guest may answer them itself.
 */
#pragma once
#include "neighbour.h"
#include "punt.h"

#define UDP_HEADER 8
#define BOOTP_REPLY 2
/* The offset of the client's MAC in a BOOTP message. */
#define BOOTP_CLIENT_MAC 28
#define DHCP6_RELAY_REPLY 13
/* How long after a request a server's answer is let in. */
#define ANSWER_SECONDS 10

static __always_inline __be16 dhcp_server_port(const struct datagram *ip)
{
	return ip->is_ipv6 ? bpf_htons(547) : bpf_htons(67);
}

static __always_inline __be16 dhcp_client_port(const struct datagram *ip)
{
	return ip->is_ipv6 ? bpf_htons(546) : bpf_htons(68);
}

static __always_inline bool is_dhcp(const struct datagram *ip)
{
	return ip->protocol == IPPROTO_UDP &&
	       (ip->destination_port == dhcp_server_port(ip) || ip->destination_port == dhcp_client_port(ip));
}

/*
 * Whether only a DHCP server, a relay or a router sends such a packet. It must satisfy `is_dhcp` or `is_link_control`.
 */
static __always_inline bool is_from_server(const struct datagram *ip)
{
	if (ip->protocol == IPPROTO_UDP)
		return ip->destination_port == dhcp_client_port(ip) || ip->source_port == dhcp_server_port(ip);
	return ip->icmp_type == ROUTER_ADVERTISEMENT;
}

/*
 * Whether this is a DHCP server's answer to a NIC that has just asked. The request was a broadcast, so it has no flow.
 */
static __always_inline bool answers_request(const struct address *address, const struct datagram *ip)
{
	if (!is_dhcp(ip) || ip->source_port != dhcp_server_port(ip) || ip->destination_port != dhcp_client_port(ip))
		return false;

	struct budget *budget = bpf_map_lookup_elem(&budgets, &address->nic);

	return budget && budget->of[RATE_DHCP].used && period_of(RATE_DHCP) - budget->of[RATE_DHCP].period <= ANSWER_SECONDS;
}

/* Whether this goes between a relay agent and a server. It must satisfy `is_dhcp`. */
static __always_inline bool is_relayed(const struct datagram *ip)
{
	return ip->protocol == IPPROTO_UDP && ip->source_port == dhcp_server_port(ip) && ip->destination_port == dhcp_server_port(ip);
}

/* Whether the packet is a server's reply to a relay agent. */
static __always_inline bool is_reply_to_relay(struct __sk_buff *skb, const struct datagram *ip)
{
	__u8 type;

	return is_relayed(ip) && !bpf_skb_load_bytes(skb, ip->transport + UDP_HEADER, &type, sizeof(type)) &&
	       type == (ip->is_ipv6 ? DHCP6_RELAY_REPLY : BOOTP_REPLY);
}

/*
 * Whether an inbound packet is a reply to a request that this host has relayed for the receiver. One that comes from
 * outside, or that the receiver only forwards, is not.
 */
__noinline int is_reply_for_receiver(struct __sk_buff *skb)
{
	struct pkt_meta *meta = get_pkt_meta();
	struct mac client;

	if (!meta || meta->packet.is_from_mux || !is_reply_to_relay(skb, &meta->packet.ip))
		return false;

	const struct datagram *ip = &meta->packet.ip;

	if (ip->is_ipv6) {
		struct address *own = find_address(meta->receiver.nic, &ip->destination);

		return own && own->nat != FLOATING;
	}

	struct endpoint *router = endpoint_in(tenant_of(meta->receiver.nic), &ip->destination);

	return router && router->role == ROUTER &&
	       !bpf_skb_load_bytes(skb, ip->transport + UDP_HEADER + BOOTP_CLIENT_MAC, &client, sizeof(client)) &&
	       same_mac(&client, &meta->packet.ethernet.destination);
}

/*
 * Every host is the relay agent at a router's address. So a reply to that address goes on to the NIC that it names as
 * the client, whose host has relayed the request.
 */
__noinline int relay_stage(struct __sk_buff *skb)
{
	struct pkt_meta *meta = get_pkt_meta();
	struct config *config = get_config();

	if (!meta || !config)
		return DROP_KERNEL_ERROR;

	const struct datagram *ip = &meta->packet.ip;
	struct mac *next = &meta->decisions.route.station.mac;

	if (!same_mac(next, &config->router))
		return PASS;
	if (ip->is_ipv6 || !is_reply_to_relay(skb, ip))
		return DROP_NO_SERVICE;
	return bpf_skb_load_bytes(skb, ip->transport + UDP_HEADER + BOOTP_CLIENT_MAC, next, sizeof(*next)) ? DROP_MALFORMED : PASS;
}
