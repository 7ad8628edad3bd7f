/* SPDX-License-Identifier: MIT OR GPL-2.0-only */
/*
 * Finds the local NIC for a packet that comes from another machine, through a tunnel or on a VLAN. Each function
 * returns a tc action, TO_RECEIVER or TO_SEARCH.
 */
#pragma once
#include "decap.h"
#include "flood.h"
#include "ingress.h"
#include "internal_search.h"
#include "vlan.h"

/*
 * Answers ARP and neighbour discovery from a VXLAN peer that does not run southd. `first` is the flood list's first
 * entry, and `port` its port.
 */
static __always_inline int serve_peer(struct __sk_buff *skb, struct pkt_meta *meta, __u32 vni, const struct flood *first, const struct port *port)
{
	const struct packet *packet = &meta->packet;

	if (!port || serve_link(skb, packet, &(struct requester){ port->network, vni, packet->ethernet.source }) != ANSWERED_IN_PLACE ||
	    encapsulate(skb, &meta->sender, vni, first->seal, 0))
		return TC_ACT_STOLEN;

	struct config *config = get_config();

	return config ? bpf_redirect(config->tunnel_ifindex, 0) : TC_ACT_STOLEN;
}

static __always_inline int drop_from_tunnel(struct __sk_buff *skb, __u64 nic, const struct packet *packet, enum drop drop)
{
	count(nic, IN, skb->len, packet, drop);
	return TC_ACT_SHOT;
}

/*
 * Parses a packet from a tunnel, and notes whether a load balancer has sent it and the way back there. Returns PASS or a
 * reason to drop.
 */
__noinline int admit_from_tunnel(struct __sk_buff *skb, __u32 vni, __u32 ecn)
{
	struct pkt_meta *meta = get_pkt_meta();
	struct config *config = get_config();

	if (!meta || !config)
		return DROP_KERNEL_ERROR;

	struct packet *packet = &meta->packet;
	__u32 *kind = vni ? kind_of_sender(meta) : NULL;
	int drop = parse_frame(skb);

	if (!kind)
		return DROP_UNKNOWN_NODE;
	if (drop || (ecn & ECT_1 && !is_arp(packet) && (drop = merge_ecn(skb, &packet->ip, ecn))))
		return drop;

	const struct mac *source = &packet->ethernet.source;
	bool has_mux_mac = same_mac(source, &config->mux) || (is_search(source) && search_flags(source) & BY_MUX);

	packet->is_from_mux = *kind == MUX_NODE || (*kind == HOST_AND_MUX_NODE && has_mux_mac);
	packet->is_balanced = packet->is_from_mux ? has_mux_mac : same_mac(source, &config->balancer) || is_search(source);
	meta->return_path = (struct return_path){ vni, has_ipsec_mark(skb) ? skb->mark & ~IPSEC_MARK_MASK : 0 };
	return PASS;
}

/* Handles a packet that has come through a tunnel from the sender in `pkt_meta`. Its VNI and ECN field are `tunnel`. */
__noinline int receive_from_tunnel(struct __sk_buff *skb, __u32 tunnel)
{
	struct pkt_meta *meta = new_pkt_meta();
	struct config *config = get_config();

	if (!meta || !config)
		return TC_ACT_SHOT;

	__u32 vni = tunnel & SEGMENT_MASK;
	struct packet *packet = &meta->packet;
	int drop = admit_from_tunnel(skb, vni, tunnel >> ECN_SHIFT);

	if (drop)
		return drop_from_tunnel(skb, NODE, packet, drop);
	if (is_answer(&packet->ethernet.source))
		return TO_SEARCH;

	bool is_copy = same_mac(&packet->ethernet.source, &config->mirror);
	bool is_discovery = !is_copy && is_link_control(packet) && packet->ip.icmp_type != ROUTER_ADVERTISEMENT;

	if (is_discovery || is_multicast_mac(&packet->ethernet.destination)) {
		struct flood *first = bpf_map_lookup_elem(&floods, &(struct flood_key){ .vni = vni });

		if (!first)
			return TC_ACT_STOLEN;
		if (!matches_ipsec_mark(skb, first->seal))
			return drop_from_tunnel(skb, NODE, packet, DROP_NOT_ENCRYPTED);

		struct port *port = is_discovery ? bpf_map_lookup_elem(&ports, &first->ifindex) : NULL;

		if (is_discovery && !(port && is_guests_discovery(skb, port->network)))
			return serve_peer(skb, meta, vni, first, port);
		if (is_multicast_mac(&packet->ethernet.destination)) {
			flood(skb, vni, 0, 0);
			return TC_ACT_STOLEN;
		}
	}

	struct fdb_entry *fdb = find_station(meta, vni, &packet->ethernet.destination);

	if (fdb && fdb->flags & REQUIRES_IPSEC && !passes_ipsec_check(skb, meta, fdb))
		return drop_from_tunnel(skb, fdb->nic, packet, DROP_NOT_ENCRYPTED);
	if (fdb && fdb->nic && !is_copy)
		return to_receiver(meta, fdb);
	if (is_query(&packet->ethernet.source))
		return return_packet(skb, NOT_MINE);
	if (fdb && fdb->flags & IS_COLLECTOR && fdb->ifindex) {
		count_copy(fdb->nic, skb, packet);
		return send_to_port(skb, fdb->ifindex);
	}
	return drop_from_tunnel(skb, NODE, packet, DROP_NO_NEIGHBOUR);
}

/*
 * Bridges a frame from the uplink to local NICs. The host's own stack gets broadcasts too, and all frames for no NIC.
 */
__noinline int receive_from_vlan(struct __sk_buff *skb)
{
	__u32 tag = skb->vlan_tci, is_tagged = skb->vlan_present;
	struct flood_key first = { .vni = ON_VLAN | (is_tagged ? tag & VLAN_ID : 0) };
	struct config *config = get_config();
	struct ethernet ethernet;
	const struct mac *to = &ethernet.destination;

	if (!config || skb->ifindex != link_of_vlan(config, first.vni & VLAN_ID) ||
	    (is_tagged && skb->vlan_proto != bpf_htons(ETH_P_8021Q)) || !bpf_map_lookup_elem(&floods, &first) ||
	    bpf_skb_load_bytes(skb, 0, &ethernet, sizeof(ethernet)))
		return TC_ACT_UNSPEC;
	unlearn_mac(first.vni, &ethernet.source);

	struct fdb_entry *fdb = is_multicast_mac(to) ? NULL : find_on_vlan(first.vni, to);

	if ((!fdb && !is_multicast_mac(to)) || (is_tagged && bpf_skb_vlan_pop(skb)))
		return TC_ACT_UNSPEC;
	if (fdb) {
		struct pkt_meta *meta = new_pkt_meta();

		if (!meta)
			return TC_ACT_SHOT;

		enum drop error = parse_frame(skb);

		if (!error)
			return to_receiver(meta, fdb);
		count(fdb->nic, IN, skb->len, &meta->packet, error);
		return TC_ACT_SHOT;
	}

	__u32 mark = skb->mark;

	flood(skb, first.vni, 0, 0);
	skb->mark = mark;
	return is_tagged && bpf_skb_vlan_push(skb, bpf_htons(ETH_P_8021Q), tag) ? TC_ACT_SHOT : TC_ACT_UNSPEC;
}

/* Takes up an inbound fragment that was held. */
__noinline int receive_released(struct __sk_buff *skb)
{
	struct pkt_meta *meta = new_pkt_meta();

	if (!meta || !restore_fragment(skb, &meta->held) || meta->held.direction != IN)
		return TC_ACT_SHOT;
	meta->packet = meta->held.packet;
	return to_receiver(meta, &meta->held.nic);
}
