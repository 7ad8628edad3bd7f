/* SPDX-License-Identifier: MIT OR GPL-2.0-only */
/* NICs on logical networks. Their frames are bridged to a VLAN of the uplink, whose own routers and neighbours answer. */
#pragma once
#include "journey.h"

#define VLAN_ID 0x0fff
#define LEARNED_SECONDS 300

/* The local NIC that has a MAC, or that may spoof and has lately used it. */
static __always_inline struct station *find_on_vlan(__u32 segment, const struct mac *mac)
{
	struct station_key key = { .vni = segment, .mac = *mac };
	struct station *station = bpf_map_lookup_elem(&stations, &key);
	struct sighting *seen = station ? NULL : RECALL(sightings, &key);
	struct port *port = seen && seen->expires > now() ? bpf_map_lookup_elem(&ports, &seen->ifindex) : NULL;

	return port && port->flags & ANY_MAC ? find_station(segment, &port->mac) : station;
}

static __always_inline void learn(struct __sk_buff *skb, const struct journey *j)
{
	struct station_key key = { .vni = j->port->segment, .mac = j->packet->ethernet.source };
	struct sighting latest = { .ifindex = skb->ifindex, .expires = now() + LEARNED_SECONDS };
	struct sighting *seen = RECALL(sightings, &key);

	if (!seen || seen->ifindex != latest.ifindex || seen->expires != latest.expires)
		REMEMBER(sightings, &key, &latest, j->port->network, SHARED_SIGHTINGS);
}

/* A MAC that sends from the wire is there, whichever port has used it. */
static __always_inline void unlearn(__u32 segment, const struct mac *mac)
{
	struct station_key key = { .vni = segment, .mac = *mac };

	if (RECALL(sightings, &key))
		FORGET(sightings, &key);
}

/* Whether ARP or neighbour discovery claims only what is the NIC's. */
__noinline int is_honest(struct __sk_buff *skb, const struct packet *packet, __u64 nic)
{
	struct ip claimed;
	struct arp arp;

	if (!packet)
		return false;
	if (is_arp(packet)) {
		if (bpf_skb_load_bytes(skb, ETH_HLEN, &arp, sizeof(arp)) || !same_mac(&arp.sender_mac, &packet->ethernet.source))
			return false;
		claimed = mapped(arp.sender);
		return !arp.sender || find_source(nic, &claimed);
	}
	if (!is_unspecified(&packet->ip.source) && !find_source(nic, &packet->ip.source))
		return false;
	return packet->ip.icmp_type != NEIGHBOUR_ADVERTISEMENT ||
	       (!bpf_skb_load_bytes(skb, packet->ip.payload, &claimed, sizeof(claimed)) && find_source(nic, &claimed));
}

/* Whether the source is one that a guest uses before it has an address. */
static __always_inline bool has_no_address(const struct datagram *ip)
{
	return ip->is_ipv6 ? is_unspecified(&ip->source) || is_link_local(&ip->source) : !ip->source.word[3];
}

/* For a packet that `is_link_control` or `is_dhcp`. */
__noinline int guard_link(struct __sk_buff *skb, const struct packet *packet, const struct port *port)
{
	if (!packet || !port)
		return DROP_KERNEL_ERROR;

	const struct datagram *ip = &packet->ip;
	bool is_udp = ip->protocol == IPPROTO_UDP;

	if (configures_others(ip) || ip->icmp_type == ND_REDIRECT) {
		if (!(port->flags & SERVES_DHCP))
			return is_udp ? DROP_DHCP_GUARD : DROP_FORBIDDEN_ND;
		return find_source(port->nic, &ip->source) ? PASS : DROP_SOURCE_ADDRESS;
	}
	if (is_udp && port->flags & (ip->is_ipv6 ? LEASES_IPV6 : LEASES_IPV4))
		return pass_to_agent(skb, port->nic);

	bool is_discovery = is_arp(packet) || ip->icmp_type == NEIGHBOUR_SOLICITATION || ip->icmp_type == NEIGHBOUR_ADVERTISEMENT;

	if (is_discovery && port->flags & ANY_ARP)
		return PASS;
	if (is_discovery)
		return is_honest(skb, packet, port->nic) ? PASS : DROP_ARP_GUARD;
	if (!has_no_address(ip) && !find_source(port->nic, &ip->source))
		return DROP_SOURCE_ADDRESS;
	return !is_udp || spend(port->nic, TO_REQUEST, REQUESTS_PER_SECOND, packet->segments) ? PASS : DROP_SERVICE_LIMIT;
}

static __always_inline int bridge(struct __sk_buff *skb, const struct journey *j)
{
	__u32 segment = j->port->segment;

	if (is_group_mac(&j->packet->ethernet.destination)) {
		if (is_in_storm(j))
			return end(skb, j, DROP_STORM_LIMIT);
		flood(skb, segment, 0);
	} else {
		struct station *station = find_on_vlan(segment, &j->packet->ethernet.destination);

		if (station)
			return deliver(skb, j->packet, station);
	}
	skb->mark = 0;
	if (segment & VLAN_ID && bpf_skb_vlan_push(skb, bpf_htons(ETH_P_8021Q), segment & VLAN_ID))
		return end(skb, j, DROP_KERNEL_ERROR);
	return bpf_redirect(j->config->uplink_ifindex, 0);
}

/* Probes come from the gateway's address, which has connections of its own too. */
static __always_inline bool answers_probe(const struct address *source, const struct datagram *ip)
{
	struct passage *passage = answers_service(source, ip) ? get_passage() : NULL;

	if (passage)
		flow_key_of(&passage->key, source->nic, ip, false);
	return passage && RECALL(probed, &passage->key);
}

/* The ingress of a port on a logical network. */
SEC("classifier")
int from_vlan_port(struct __sk_buff *skb)
{
	struct journey j;
	int drop;

	if (!begin(skb, &j, true))
		return TC_ACT_SHOT;

	struct packet *packet = j.packet;

	/* The sender. */
	if (!same_mac(&packet->ethernet.source, &j.port->mac))
		learn(skb, &j);
	if (is_link_control(packet) || is_dhcp(&packet->ip)) {
		if ((drop = guard_link(skb, packet, j.port)))
			return end(skb, &j, drop);
		if (stays_on_link(packet))
			return needs_shaping(skb, &j, NULL) ? send_to_shaper(skb, &j) : bridge(skb, &j);
	}

	struct address *source = source_of(&j);

	if (!source)
		return end(skb, &j, DROP_SOURCE_ADDRESS);
	if (needs_shaping(skb, &j, source))
		return send_to_shaper(skb, &j);

	/* Policy. */
	if ((drop = filter(skb, source, &packet->ip, OUT)))
		return end(skb, &j, drop);
	if (answers_probe(source, &packet->ip))
		return send_to_service(skb, &j, source);
	mirror_packet(skb, packet, source);

	/* NAT. What it has no way for goes to the VLAN as it is. */
	if (source->nat) {
		drop = translate_out(skb, &packet->ip, source, !is_group_mac(&packet->ethernet.destination));
		if (drop == LEAVES)
			return packet->ip.ttl > 1 ? send_outside(skb, &j) : end(skb, &j, DROP_TTL_EXPIRED);
		if (drop && drop != DROP_NO_ROUTE && drop != DROP_NO_TRANSLATION)
			return end(skb, &j, drop);
	}
	return bridge(skb, &j);
}

/* For a frame from the uplink. The host itself gets those that are for no NIC, and broadcasts too. */
static __always_inline int from_vlan(struct __sk_buff *skb, struct packet *packet)
{
	__u32 tag = skb->vlan_tci, is_tagged = skb->vlan_present;
	struct flood_key first = { .vni = ON_VLAN | (is_tagged ? tag & VLAN_ID : 0) };
	struct ethernet ethernet;
	const struct mac *to = &ethernet.destination;

	if ((is_tagged && skb->vlan_proto != bpf_htons(ETH_P_8021Q)) || !bpf_map_lookup_elem(&floods, &first) ||
	    bpf_skb_load_bytes(skb, 0, &ethernet, sizeof(ethernet)))
		return TC_ACT_UNSPEC;
	unlearn(first.vni, &ethernet.source);

	struct station *station = is_group_mac(to) ? NULL : find_on_vlan(first.vni, to);

	if ((!station && !is_group_mac(to)) || (is_tagged && bpf_skb_vlan_pop(skb)))
		return TC_ACT_UNSPEC;
	if (station) {
		enum drop flaw = (enum drop)parse(skb, packet);

		if (!flaw)
			return deliver(skb, packet, station);
		count(station->nic, IN, skb->len, packet, flaw);
		return TC_ACT_SHOT;
	}

	__u32 mark = skb->mark;

	flood(skb, first.vni, 0);
	skb->mark = mark;
	return is_tagged && bpf_skb_vlan_push(skb, bpf_htons(ETH_P_8021Q), tag) ? TC_ACT_SHOT : TC_ACT_UNSPEC;
}
