/* SPDX-License-Identifier: MIT OR GPL-2.0-only */
/*
 * Bridging for NICs on logical networks. Their frames go to a VLAN of the uplink, where physical routers and neighbours
 * answer them.
 */
#pragma once
#include "pkt_meta.h"

/* The ageing time of a learned MAC. */
#define LEARNED_SECONDS 300

/* The FDB entry of the local NIC that has a MAC, or that may use other MACs and has recently used it. */
static __always_inline struct fdb_entry *find_on_vlan(__u32 segment, const struct mac *mac)
{
	struct fdb_key key = { .vni = segment, .mac = *mac };
	struct fdb_entry *fdb = bpf_map_lookup_elem(&stations, &key);
	struct learned_mac *learned = fdb ? NULL : LRU_LOOKUP(sightings, &key);
	struct port *port = learned && learned->expires > now() ? bpf_map_lookup_elem(&ports, &learned->ifindex) : NULL;

	return port && port->flags & (ANY_MAC | LISTS_MACS) ? fdb_lookup(segment, &port->mac) : fdb;
}

/* Learns a packet's source MAC on its port. */
static __always_inline void learn_mac(struct __sk_buff *skb, const struct pkt_meta *meta)
{
	struct fdb_key key = { .vni = meta->port.segment, .mac = meta->packet.ethernet.source };
	struct learned_mac latest = { .ifindex = skb->ifindex, .expires = meta->time + LEARNED_SECONDS };
	struct learned_mac *learned = LRU_LOOKUP(sightings, &key);

	if (!learned || learned->ifindex != latest.ifindex || learned->expires != latest.expires)
		LRU_UPDATE(sightings, &key, &latest, meta->port.network, SHARED_SIGHTINGS);
}

/* Forgets a learned MAC that has appeared on the uplink. */
static __always_inline void unlearn_mac(__u32 segment, const struct mac *mac)
{
	struct fdb_key key = { .vni = segment, .mac = *mac };

	if (LRU_LOOKUP(sightings, &key))
		LRU_DELETE(sightings, &key);
}
