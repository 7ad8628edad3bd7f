/* SPDX-License-Identifier: MIT OR GPL-2.0-only */
/* Delivery to local NICs: the ingress policy, unicast to one port, and flooding to a subnet. */
#pragma once
#include <linux/if_packet.h>
#include <linux/pkt_cls.h>

#include "dhcp.h"
#include "mirror.h"
#include "nat.h"

#define MAX_RECEIVERS 32768

/* The ingress policy of a local NIC: DNAT, inbound ACLs, mirroring and counters. Returns PASS or a reason to drop. */
__noinline int ingress_policy(struct __sk_buff *skb, struct packet *packet, const struct fdb_entry *fdb)
{
	struct pkt_meta *meta = get_pkt_meta();

	if (!packet || !fdb || !meta)
		return DROP_KERNEL_ERROR;

	struct datagram *ip = &packet->ip;
	const struct ip *to = &ip->destination;
	bool to_all = is_multicast_mac(&packet->ethernet.destination);
	struct address *address = cached_destination(set_address_key(meta, fdb->nic, to_all ? &fdb->ip : to));
	bool translates = !to_all && (!address || address->nat == FLOATING);
	enum drop drop = fdb->ifindex ? PASS : DROP_PORT_BLOCKED;

	if (drop || (fdb->flags & BRIDGED && is_link_control(packet) && stays_on_link(packet)))
		goto counted;
	if (translates && !(drop = translate_in(skb, ip, fdb->nic))) {
		address = find_address(fdb->nic, to);
	} else if (drop == DROP_WRONG_ADDRESS && !address && (address = find_wildcard(fdb->nic, to))) {
		drop = PASS;
	}
	if (drop)
		goto counted;
	if (address && address->flags & UNMANAGED && answers_request(address, ip))
		goto counted;
	/*
	 * A broadcast frame must not carry a unicast packet, which would escape the ACLs of the NIC's other addresses.
	 */
	if (!address || (to_all && !(address->flags & UNMANAGED) && !is_multicast(to) && !same_ip(to, &address->broadcast)))
		drop = DROP_WRONG_ADDRESS;
	else if (!(drop = filter(skb, address, ip, IN)) && address->nat)
		drop = track_inbound(skb, ip, fdb->nic, translates);
	if (!drop && address && !to_all)
		mirror_packet(skb, packet, address);
counted:
	count(fdb->nic, IN, skb->len, packet, drop);
	return drop;
}

/* Sends a packet out of a port, with the mark that `to_port` lets through. */
static __always_inline int send_to_port(struct __sk_buff *skb, __u32 ifindex)
{
	skb->mark = MARK_FROM_SWITCH;
	return bpf_redirect(ifindex, 0);
}

/* Hands a packet to a local NIC, by the fastest way that its port allows. */
static __always_inline int enter_port(struct __sk_buff *skb, const struct fdb_entry *fdb)
{
	if (!(fdb->flags & HAS_PEER))
		return send_to_port(skb, fdb->ifindex);
	/* bpf_redirect_peer skips the veth's queue, and with it the step that sets the packet type from the MAC. */
	bpf_skb_change_type(skb, PACKET_HOST);
	skb->mark = 0;
	return bpf_redirect_peer(fdb->ifindex, 0);
}

static __always_inline int deliver(struct __sk_buff *skb, struct packet *packet, const struct fdb_entry *fdb)
{
	return ingress_policy(skb, packet, fdb) ? TC_ACT_SHOT : enter_port(skb, fdb);
}

struct flood_ctx {
	struct __sk_buff *skb;
	__u32 vni;
	/* The tunnel device, or 0 to flood only to local ports. */
	__u32 tunnel_ifindex;
};

/* Sends a copy to one entry of the flood list. It is a bpf_loop callback, so 1 ends the loop. */
static long copy_to_receiver(__u32 index, struct flood_ctx *flood_ctx)
{
	struct flood_key key = { .vni = flood_ctx->vni, .index = index };
	struct flood *to = bpf_map_lookup_elem(&floods, &key);
	struct __sk_buff *skb = flood_ctx->skb;

	if (!to || (!to->ifindex && !flood_ctx->tunnel_ifindex))
		return 1;
	if (!to->ifindex) {
		if (!encapsulate(skb, &to->host, key.vni, to->seal))
			bpf_clone_redirect(skb, flood_ctx->tunnel_ifindex, 0);
	} else if (to->ifindex != skb->ifindex) {
		skb->mark = MARK_FROM_SWITCH | key.vni;
		bpf_clone_redirect(skb, to->ifindex, 0);
	}
	return 0;
}

/* Floods a packet to the subnet's other local ports, and to its other hosts by head-end replication. */
__noinline int flood(struct __sk_buff *skb, __u32 vni, __u32 tunnel_ifindex)
{
	struct flood_ctx flood_ctx = { skb, vni, tunnel_ifindex };

	bpf_loop(MAX_RECEIVERS, copy_to_receiver, &flood_ctx, 0);
	return 0;
}
