/* SPDX-License-Identifier: MIT OR GPL-2.0-only */
/* Port security: anti-spoofing for MACs and addresses, and the ARP, DHCP and router guards. */
#pragma once
#include "dhcp.h"
#include "link_local.h"

/* The longest frame that may have padding after its IP packet. */
#define PADDED_FRAME (ETH_ZLEN + ETH_FCS_LEN)

/*
 * Whether a frame has bytes after its IP packet, other than padding. Meters and MTU checks use the IP length, but the
 * kernel sends and segments the whole frame, so a trailer would get past them.
 */
static __always_inline bool has_trailer(struct __sk_buff *skb, const struct packet *packet)
{
	return skb->len > packet->ip.end && (skb->len > PADDED_FRAME || skb->gso_size);
}

/* Whether the frame's source is a virtual MAC that its port may use. */
static __always_inline bool has_listed_mac(struct __sk_buff *skb, const struct pkt_meta *meta)
{
	return meta->port.flags & LISTS_MACS && fdb_lookup(LISTED_MAC | skb->ifindex, &meta->packet.ethernet.source);
}

/* The checks that every frame from a guest passes, whether or not its flow has a cached action. */
static __always_inline enum drop check_frame(struct __sk_buff *skb, const struct pkt_meta *meta, const struct config *config)
{
	const struct mac *from = &meta->packet.ethernet.source;

	if (has_trailer(skb, &meta->packet))
		return DROP_MALFORMED;
	if (same_mac(from, &meta->port.mac))
		return PASS;
	if (!(meta->port.flags & ANY_MAC || has_listed_mac(skb, meta)) || is_multicast_mac(from) || same_mac(from, &config->mirror) ||
	    same_mac(from, &config->mux) || same_mac(from, &config->balancer) || same_mac(from, &config->uplink))
		return DROP_SOURCE_MAC;
	return PASS;
}

/*
 * Whether a NIC's wildcard entry, `any`, lets it send from `address`. No NIC may send from a router's or a node's
 * address.
 */
__noinline int may_send_from(const struct address *any, const struct ip *address)
{
	struct config *config = get_config();
	struct pkt_meta *meta = get_pkt_meta();

	if (!any || !address || !config || !meta || is_multicast(address))
		return false;

	struct ip ip = *address;

	/* On a VLAN, only a trusted router may list the gateway's address, or a link-local one that may be taken. */
	if (any->vni & ON_VLAN && any->flags & RESTRICTED && !(meta->port.flags & SERVES_DHCP) &&
	    (same_ip(&ip, &any->router) || is_link_local(&ip)))
		return false;
	if (any->vni & ON_VLAN)
		return !is_this_host(config, &ip) && !bpf_map_lookup_elem(&nodes, &ip);

	struct endpoint *endpoint = find_endpoint(any->network, address);

	if (endpoint && endpoint->role == ROUTER)
		return false;
	return is_link_local(address) ? is_in_prefixes(any->nic, address) : !is_unroutable(address);
}

/* The source check: the entry whose policy applies to packets from `address`, or NULL if the NIC may not use it. */
static __always_inline struct address *find_source(const struct port *port, const struct ip *address)
{
	struct address *own = find_address(port->nic, address);

	if (own && !(own->flags & WILDCARD))
		return own;
	own = find_wildcard(port->nic, address);
	if (own && may_send_from(own, address))
		return own;
	return may_choose(address) ? find_link_local(port->nic, &port->mac) : NULL;
}

/* The source check alone. */
__noinline int may_use(const struct port *port, const struct ip *address)
{
	return port && address && find_source(port, address);
}

/* The ARP guard: whether an ARP or neighbour discovery packet claims only addresses that the NIC may use. */
static __always_inline bool passes_arp_guard(struct __sk_buff *skb, const struct packet *packet, const struct port *port)
{
	struct ip claimed;
	struct arp arp;

	if (is_arp(packet)) {
		if (bpf_skb_load_bytes(skb, ETH_HLEN, &arp, sizeof(arp)) || !same_mac(&arp.sender_mac, &packet->ethernet.source))
			return false;
		claimed = ipv4_mapped(arp.sender);
		return !arp.sender || may_use(port, &claimed);
	}
	if (!is_unspecified(&packet->ip.source) && !may_use(port, &packet->ip.source))
		return false;
	return packet->ip.icmp_type != NEIGHBOUR_ADVERTISEMENT ||
	       (!bpf_skb_load_bytes(skb, packet->ip.payload, &claimed, sizeof(claimed)) && may_use(port, &claimed));
}

/* Whether the source is one that a guest uses before it has an address. */
static __always_inline bool has_no_address(const struct datagram *ip)
{
	return ip->is_ipv6 ? is_unspecified(&ip->source) || is_link_local(&ip->source) : !ip->source.word[3];
}

/* On a VLAN, applies the DHCP, router and ARP guards to a packet that satisfies `is_link_control` or `is_dhcp`. */
__noinline int guard_link(struct __sk_buff *skb, const struct packet *packet, const struct port *port)
{
	if (!packet || !port)
		return DROP_KERNEL_ERROR;

	const struct datagram *ip = &packet->ip;
	bool is_udp = ip->protocol == IPPROTO_UDP;

	if (is_from_server(ip) || ip->icmp_type == ND_REDIRECT) {
		if (!(port->flags & SERVES_DHCP))
			return is_udp ? DROP_DHCP_GUARD : DROP_FORBIDDEN_ND;
		return may_use(port, &ip->source) ? PASS : DROP_SOURCE_ADDRESS;
	}
	if (is_udp && port->flags & (ip->is_ipv6 ? MANAGED_DHCP6 : MANAGED_DHCP4))
		return punt_to_agent(skb, port->nic, FROM_GUEST);

	bool is_discovery = is_arp(packet) || ip->icmp_type == NEIGHBOUR_SOLICITATION || ip->icmp_type == NEIGHBOUR_ADVERTISEMENT;

	if (is_discovery && port->flags & ANY_ARP)
		return PASS;
	if (is_discovery)
		return passes_arp_guard(skb, packet, port) ? PASS : DROP_ARP_GUARD;
	if (!has_no_address(ip) && !may_use(port, &ip->source))
		return DROP_SOURCE_ADDRESS;
	return !is_udp || within_rate(port->nic, RATE_DHCP, REQUESTS_PER_SECOND, packet->segments) ? PASS : DROP_SERVICE_LIMIT;
}

/* Tells the agent if an ARP or neighbour discovery packet shows that the guest uses a shared address. */
__noinline int report_claim(struct __sk_buff *skb)
{
	struct pkt_meta *meta = get_pkt_meta();

	if (!meta)
		return 0;

	const struct datagram *ip = &meta->packet.ip;
	struct claim *claim = &meta->claim;
	struct arp arp;

	claim->is_announced = ip->icmp_type == NEIGHBOUR_ADVERTISEMENT;
	if (is_arp(&meta->packet)) {
		if (!read_arp(skb, &arp))
			return 0;
		claim->address = ipv4_mapped(arp.sender);
		claim->is_announced = arp.sender == arp.target || arp.operation == bpf_htons(ARP_REPLY);
	} else if ((!claim->is_announced && ip->icmp_type != NEIGHBOUR_SOLICITATION) || !read_nd_target(skb, ip, &claim->address)) {
		return 0;
	} else if (!claim->is_announced && !is_unspecified(&ip->source)) {
		claim->address = ip->source;
	}

	struct address *entry = find_address(meta->port.nic, &claim->address) ?: find_wildcard(meta->port.nic, &claim->address);

	if (entry && entry->flags & MAY_BE_SHARED)
		queue_claim(meta);
	return 0;
}

/* Floods a request to the subnet's own DHCP server. One that is addressed to the server is an ordinary packet. */
static __always_inline int bridge_request(struct pkt_meta *meta, __u32 vni)
{
	const struct packet *packet = &meta->packet;

	if (!within_rate(meta->port.nic, RATE_DHCP, REQUESTS_PER_SECOND, packet->segments))
		return DROP_SERVICE_LIMIT;
	if (!stays_on_link(packet))
		return PASS;
	if ((packet->ip.is_ipv6 || packet->ip.source.word[3]) && !may_use(&meta->port, &packet->ip.source))
		return DROP_SOURCE_ADDRESS;
	add_steps(meta, STEP_STORM_LIMIT);
	record_of(meta)->forwarding.vni = vni;
	return decide_output(meta, OUTPUT_FLOOD);
}

/*
 * The same in a virtual network, where the host answers such packets. Those that get PASS go on like any other: a trusted
 * server's, and those between a relay agent and a server.
 */
__noinline int serve_port(struct __sk_buff *skb)
{
	struct pkt_meta *meta = get_pkt_meta();

	if (!meta)
		return DROP_KERNEL_ERROR;

	const struct packet *packet = &meta->packet;
	const struct port *port = &meta->port;
	__u32 bridged_to = packet->ip.is_ipv6 ? port->dhcp_segment[1] : port->dhcp_segment[0];

	if ((is_from_server(&packet->ip) && port->flags & SERVES_DHCP) ||
	    (is_relayed(&packet->ip) && !is_multicast_mac(&packet->ethernet.destination)))
		return PASS;
	if (packet->ip.protocol == IPPROTO_UDP && is_from_server(&packet->ip))
		return DROP_DHCP_GUARD;
	if (packet->ip.protocol == IPPROTO_UDP && bridged_to)
		return bridge_request(meta, bridged_to);
	if (packet->ip.protocol == IPPROTO_UDP || packet->ip.icmp_type == ROUTER_SOLICITATION)
		return punt_to_agent(skb, port->nic, FROM_GUEST);
	if (port->flags & MAY_CLAIM)
		report_claim(skb);
	return serve_link(skb, packet, &(struct requester){ .network = port->network, .mac = port->mac });
}
