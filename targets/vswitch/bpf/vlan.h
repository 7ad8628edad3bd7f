/* SPDX-License-Identifier: MIT OR GPL-2.0-only */
/*
 * The pipeline for NICs on logical networks. Their frames are bridged to a VLAN of the uplink, where physical routers
 * and neighbours answer them.
 */
#pragma once
#include "egress.h"

#define VLAN_ID 0x0fff
/* The ageing time of a learned MAC. */
#define LEARNED_SECONDS 300

/* The FDB entry of the local NIC that has a MAC, or that is allowed MAC spoofing and has recently used it. */
static __always_inline struct fdb_entry *find_on_vlan(__u32 segment, const struct mac *mac)
{
	struct fdb_key key = { .vni = segment, .mac = *mac };
	struct fdb_entry *fdb = bpf_map_lookup_elem(&stations, &key);
	struct learned_mac *learned = fdb ? NULL : LRU_LOOKUP(sightings, &key);
	struct port *port = learned && learned->expires > now() ? bpf_map_lookup_elem(&ports, &learned->ifindex) : NULL;

	return port && port->flags & ANY_MAC ? fdb_lookup(segment, &port->mac) : fdb;
}

/* Learns a packet's source MAC on its port. */
static __always_inline void learn_mac(struct __sk_buff *skb, const struct egress_ctx *ctx)
{
	struct fdb_key key = { .vni = ctx->port->segment, .mac = ctx->packet->ethernet.source };
	struct learned_mac latest = { .ifindex = skb->ifindex, .expires = now() + LEARNED_SECONDS };
	struct learned_mac *learned = LRU_LOOKUP(sightings, &key);

	if (!learned || learned->ifindex != latest.ifindex || learned->expires != latest.expires)
		LRU_UPDATE(sightings, &key, &latest, ctx->port->network, SHARED_SIGHTINGS);
}

/* Forgets a learned MAC that has appeared on the uplink. */
static __always_inline void unlearn_mac(__u32 segment, const struct mac *mac)
{
	struct fdb_key key = { .vni = segment, .mac = *mac };

	if (LRU_LOOKUP(sightings, &key))
		LRU_DELETE(sightings, &key);
}

/* The ARP guard: whether an ARP or neighbour discovery packet claims only addresses that the NIC may use. */
__noinline int passes_arp_guard(struct __sk_buff *skb, const struct packet *packet, __u64 nic)
{
	struct ip claimed;
	struct arp arp;

	if (!packet)
		return false;
	if (is_arp(packet)) {
		if (bpf_skb_load_bytes(skb, ETH_HLEN, &arp, sizeof(arp)) || !same_mac(&arp.sender_mac, &packet->ethernet.source))
			return false;
		claimed = ipv4_mapped(arp.sender);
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

/* Applies the DHCP, router and ARP guards to a packet that satisfies `is_link_control` or `is_dhcp`. */
__noinline int guard_link(struct __sk_buff *skb, const struct packet *packet, const struct port *port)
{
	if (!packet || !port)
		return DROP_KERNEL_ERROR;

	const struct datagram *ip = &packet->ip;
	bool is_udp = ip->protocol == IPPROTO_UDP;

	if (is_from_server(ip) || ip->icmp_type == ND_REDIRECT) {
		if (!(port->flags & SERVES_DHCP))
			return is_udp ? DROP_DHCP_GUARD : DROP_FORBIDDEN_ND;
		return find_source(port->nic, &ip->source) ? PASS : DROP_SOURCE_ADDRESS;
	}
	if (is_udp && port->flags & (ip->is_ipv6 ? MANAGED_DHCP6 : MANAGED_DHCP4))
		return punt_to_agent(skb, port->nic);

	bool is_discovery = is_arp(packet) || ip->icmp_type == NEIGHBOUR_SOLICITATION || ip->icmp_type == NEIGHBOUR_ADVERTISEMENT;

	if (is_discovery && port->flags & ANY_ARP)
		return PASS;
	if (is_discovery)
		return passes_arp_guard(skb, packet, port->nic) ? PASS : DROP_ARP_GUARD;
	if (!has_no_address(ip) && !find_source(port->nic, &ip->source))
		return DROP_SOURCE_ADDRESS;
	return !is_udp || within_rate(port->nic, RATE_DHCP, REQUESTS_PER_SECOND, packet->segments) ? PASS : DROP_SERVICE_LIMIT;
}

/* Bridges a frame to a local port, or tags it and sends it out of the uplink. A broadcast goes to both. */
static __always_inline int bridge(struct __sk_buff *skb, const struct egress_ctx *ctx)
{
	__u32 segment = ctx->port->segment;

	if (is_multicast_mac(&ctx->packet->ethernet.destination)) {
		if (exceeds_storm_limit(ctx))
			return end_egress(skb, ctx, DROP_STORM_LIMIT);
		flood(skb, segment, 0);
	} else {
		struct fdb_entry *fdb = find_on_vlan(segment, &ctx->packet->ethernet.destination);

		if (fdb)
			return deliver(skb, ctx->packet, fdb);
	}
	skb->mark = 0;
	if (segment & VLAN_ID && bpf_skb_vlan_push(skb, bpf_htons(ETH_P_8021Q), segment & VLAN_ID))
		return end_egress(skb, ctx, DROP_KERNEL_ERROR);
	return bpf_redirect(ctx->config->uplink_ifindex, 0);
}

/*
 * Whether a packet is a reply to the agent's health check. Health checks come from the gateway's address, so `probed`
 * tells them apart from the real gateway's connections.
 */
static __always_inline bool answers_probe(const struct address *source, const struct datagram *ip)
{
	struct pkt_meta *meta = answers_service(source, ip) ? get_pkt_meta() : NULL;

	if (meta)
		flow_key_of(&meta->key, source->nic, ip, false);
	return meta && LRU_LOOKUP(probed, &meta->key);
}

/* The ingress of a port on a logical network: the pipeline for every packet that the guest sends. */
SEC("classifier")
int from_vlan_port(struct __sk_buff *skb)
{
	struct egress_ctx ctx;
	int drop;

	if (!begin_egress(skb, &ctx, true))
		return TC_ACT_SHOT;

	struct packet *packet = ctx.packet;

	/* MAC learning, control traffic, and the source address check. */
	if (!same_mac(&packet->ethernet.source, &ctx.port->mac))
		learn_mac(skb, &ctx);
	if (is_link_control(packet) || is_dhcp(&packet->ip)) {
		if ((drop = guard_link(skb, packet, ctx.port)))
			return end_egress(skb, &ctx, drop);
		if (stays_on_link(packet))
			return needs_shaping(skb, &ctx, NULL) ? send_to_shaper(skb, &ctx) : bridge(skb, &ctx);
	}

	struct address *source = source_of(&ctx);

	if (!source)
		return end_egress(skb, &ctx, DROP_SOURCE_ADDRESS);
	if (needs_shaping(skb, &ctx, source))
		return send_to_shaper(skb, &ctx);

	/* ACLs and mirroring. */
	if ((drop = filter(skb, source, &packet->ip, OUT)))
		return end_egress(skb, &ctx, drop);
	if (answers_probe(source, &packet->ip))
		return send_to_service(skb, &ctx, source);
	mirror_packet(skb, packet, source);

	/* NAT. A packet that no rule translates is bridged unchanged. */
	if (source->nat) {
		drop = translate_out(skb, &packet->ip, source, !is_multicast_mac(&packet->ethernet.destination));
		if (drop == TO_UPLINK)
			return packet->ip.ttl > 1 ? send_outside(skb, &ctx) : end_egress(skb, &ctx, DROP_TTL_EXPIRED);
		if (drop && drop != DROP_NO_ROUTE && drop != DROP_NO_TRANSLATION)
			return end_egress(skb, &ctx, drop);
	}
	return bridge(skb, &ctx);
}

/*
 * Bridges a frame from the uplink to local NICs. The host's own stack gets broadcasts too, and all frames for no NIC.
 */
static __always_inline int from_vlan(struct __sk_buff *skb, struct packet *packet)
{
	__u32 tag = skb->vlan_tci, is_tagged = skb->vlan_present;
	struct flood_key first = { .vni = ON_VLAN | (is_tagged ? tag & VLAN_ID : 0) };
	struct ethernet ethernet;
	const struct mac *to = &ethernet.destination;

	if ((is_tagged && skb->vlan_proto != bpf_htons(ETH_P_8021Q)) || !bpf_map_lookup_elem(&floods, &first) ||
	    bpf_skb_load_bytes(skb, 0, &ethernet, sizeof(ethernet)))
		return TC_ACT_UNSPEC;
	unlearn_mac(first.vni, &ethernet.source);

	struct fdb_entry *fdb = is_multicast_mac(to) ? NULL : find_on_vlan(first.vni, to);

	if ((!fdb && !is_multicast_mac(to)) || (is_tagged && bpf_skb_vlan_pop(skb)))
		return TC_ACT_UNSPEC;
	if (fdb) {
		enum drop error = (enum drop)parse_packet(skb, packet);

		if (!error)
			return deliver(skb, packet, fdb);
		count(fdb->nic, IN, skb->len, packet, error);
		return TC_ACT_SHOT;
	}

	__u32 mark = skb->mark;

	flood(skb, first.vni, 0);
	skb->mark = mark;
	return is_tagged && bpf_skb_vlan_push(skb, bpf_htons(ETH_P_8021Q), tag) ? TC_ACT_SHOT : TC_ACT_UNSPEC;
}
