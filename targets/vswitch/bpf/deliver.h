/* SPDX-License-Identifier: MIT OR GPL-2.0-only */
/* The way into local ports, for one receiver or for a whole subnet. */
#pragma once
#include <linux/if_packet.h>
#include <linux/pkt_cls.h>

#include "leases.h"
#include "mirror.h"
#include "nat.h"

#define MAX_RECEIVERS 32768

/* Translates, judges and counts a packet for a local NIC. */
__noinline int admit(struct __sk_buff *skb, struct packet *packet, const struct station *station)
{
	struct passage *passage = get_passage();

	if (!packet || !station || !passage)
		return DROP_KERNEL_ERROR;

	struct datagram *ip = &packet->ip;
	const struct ip *to = &ip->destination;
	bool to_all = is_group_mac(&packet->ethernet.destination);
	struct address *address = receiving_address(seek(passage, station->nic, to_all ? &station->ip : to));
	bool translates = !to_all && (!address || address->nat == FLOATING);
	enum drop drop = station->ifindex ? PASS : DROP_PORT_BLOCKED;

	if (drop || (station->flags & BRIDGED && is_link_control(packet) && stays_on_link(packet)))
		goto counted;
	if (translates && !(drop = translate_in(skb, ip, station->nic))) {
		address = find_address(station->nic, to);
	} else if (drop == DROP_WRONG_ADDRESS && !address && (address = find_foreign(station->nic, to))) {
		drop = PASS;
	}
	if (drop)
		goto counted;
	if (address && address->flags & UNMANAGED && answers_request(address, ip))
		goto counted;
	/* In a broadcast frame, a packet for a second address would escape that address's ACL. */
	if (!address || (to_all && !(address->flags & UNMANAGED) && !is_group(to) && !same_ip(to, &address->broadcast)))
		drop = DROP_WRONG_ADDRESS;
	else if (!(drop = filter(skb, address, ip, IN)) && address->nat)
		drop = note_arrival(skb, ip, station->nic, translates);
	if (!drop && address && !to_all)
		mirror_packet(skb, packet, address);
counted:
	count(station->nic, IN, skb->len, packet, drop);
	return drop;
}

static __always_inline int send_to_port(struct __sk_buff *skb, __u32 ifindex)
{
	skb->mark = FROM_SWITCH;
	return bpf_redirect(ifindex, 0);
}

static __always_inline int enter_port(struct __sk_buff *skb, const struct station *station)
{
	if (!(station->flags & HAS_PEER))
		return send_to_port(skb, station->ifindex);
	/* This skips the veth's queue, and with it the step that sees whom the frame is for. */
	bpf_skb_change_type(skb, PACKET_HOST);
	skb->mark = 0;
	return bpf_redirect_peer(station->ifindex, 0);
}

static __always_inline int deliver(struct __sk_buff *skb, struct packet *packet, const struct station *station)
{
	return admit(skb, packet, station) ? TC_ACT_SHOT : enter_port(skb, station);
}

struct flooding {
	struct __sk_buff *skb;
	__u32 vni;
	/* 0 for a packet that is only for this host. */
	__u32 tunnel_ifindex;
};

static long copy_to_receiver(__u32 index, struct flooding *flooding)
{
	struct flood_key key = { .vni = flooding->vni, .index = index };
	struct flood *to = bpf_map_lookup_elem(&floods, &key);
	struct __sk_buff *skb = flooding->skb;

	if (!to || (!to->ifindex && !flooding->tunnel_ifindex))
		return 1;
	if (!to->ifindex) {
		if (!encapsulate(skb, &to->host, key.vni, to->seal))
			bpf_clone_redirect(skb, flooding->tunnel_ifindex, 0);
	} else if (to->ifindex != skb->ifindex) {
		skb->mark = FROM_SWITCH | key.vni;
		bpf_clone_redirect(skb, to->ifindex, 0);
	}
	return 0;
}

/* Copies a packet to the subnet's other ports and hosts. */
__noinline int flood(struct __sk_buff *skb, __u32 vni, __u32 tunnel_ifindex)
{
	struct flooding flooding = { skb, vni, tunnel_ifindex };

	bpf_loop(MAX_RECEIVERS, copy_to_receiver, &flooding, 0);
	return 0;
}
