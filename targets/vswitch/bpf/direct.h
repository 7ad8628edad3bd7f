/* SPDX-License-Identifier: MIT OR GPL-2.0-only */
/*
 * Takes packets for NICs' public sides straight from the wire, where no MUX brings them: for a NIC's own public address,
 * and the replies to SNAT from the host's address.
 *
 * `endpoints` has the NIC for each. A public address is in network 0, and the host's address in a network for each block
 * of ports, whose number is that block's first port.
 */
#pragma once
#include "ingress.h"

/* Sets `other` to the connection that the parsed packet is of, as the wire has it. Returns false if that is not known. */
__noinline int find_public_connection(struct __sk_buff *skb)
{
	struct pkt_meta *meta = get_pkt_meta();

	if (!meta)
		return false;

	const struct datagram *ip = &meta->packet.ip;

	flow_key_of(&meta->other, 0, ip, true);
	if (ip->kind == ICMP_ERROR) {
		meta->quoted = (struct datagram){ .is_ipv6 = ip->is_ipv6 };
		if (parse_datagram(skb, ip->payload, &meta->quoted) || !quotes_receiver(ip, &meta->quoted))
			return false;
		flow_key_of(&meta->other, 0, &meta->quoted, false);
	}
	if (ip->frag == UNFRAGMENTED)
		return ip->kind != ECHO_REQUEST;
	meta->datagram = (struct fragment_key){
		.nic = NODE,
		.source = ip->source,
		.destination = ip->destination,
		.id = ip->fragment_id,
		.protocol = fragment_protocol(ip),
		.direction = IN,
	};
	if (ip->frag == FIRST_FRAGMENT)
		return ip->kind != ECHO_REQUEST;

	struct fragment *first = bpf_map_lookup_elem(&fragments, &meta->datagram);

	if (!first || first->expires <= meta->time)
		return false;
	meta->other.protocol = first->protocol;
	meta->other.local_port = first->destination_port;
	meta->other.remote_port = first->source_port;
	return true;
}

/* The NIC whose SNAT connection from the host's address the parsed packet is of. All others are the host's own. */
static __always_inline struct endpoint *nic_behind_host(struct __sk_buff *skb, struct pkt_meta *meta)
{
	const struct datagram *ip = &meta->packet.ip;
	__u16 port = find_public_connection(skb) ? bpf_ntohs(meta->other.local_port) : 0;
	struct endpoint *endpoint = port < FIRST_HOST_SNAT_PORT ? NULL : find_endpoint(port - port % HOST_SNAT_BLOCK, &ip->destination);
	struct fdb_entry *fdb = endpoint ? fdb_lookup(endpoint->vni, &endpoint->mac) : NULL;

	if (!fdb)
		return NULL;
	meta->other.nic = fdb->nic;
	if (!bpf_map_lookup_elem(&leases, &meta->other))
		return NULL;
	if (ip->frag == FIRST_FRAGMENT) {
		struct fragment first = {
			.expires = meta->time + FRAGMENT_SECONDS,
			.source_port = ip->source_port,
			.destination_port = ip->destination_port,
			.protocol = ip->protocol,
		};

		bpf_map_update_elem(&fragments, &meta->datagram, &first, BPF_ANY);
	}
	return endpoint;
}

/* Returns TO_RECEIVER for a packet to a NIC's public side, and TC_ACT_UNSPEC for any other. */
__noinline int receive_direct(struct __sk_buff *skb)
{
	struct config *config = get_config();
	struct pkt_meta *meta = config && config->flags & TAKES_DIRECT && skb->pkt_type == PACKET_HOST ? new_pkt_meta() : NULL;

	if (!meta || parse_frame(skb) || is_arp(&meta->packet))
		return TC_ACT_UNSPEC;

	struct endpoint *endpoint = find_endpoint(0, &meta->packet.ip.destination) ?: nic_behind_host(skb, meta);
	struct fdb_entry *fdb = endpoint ? fdb_lookup(endpoint->vni, &endpoint->mac) : NULL;

	if (!fdb || !fdb->nic)
		return TC_ACT_UNSPEC;
	meta->packet.ethernet.destination = endpoint->mac;
	meta->packet.ethernet.source = config->router;
	/* It comes from outside, as a MUX's packets do. */
	meta->packet.is_from_mux = true;
	if (bpf_skb_store_bytes(skb, 0, &meta->packet.ethernet, ETH_HLEN, 0))
		return TC_ACT_SHOT;
	return to_receiver(meta, fdb);
}
