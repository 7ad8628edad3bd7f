/* SPDX-License-Identifier: MIT OR GPL-2.0-only */
/* What each CPU keeps beside its stack: the lookup caches, and space for the current packet. */
#pragma once
#include "balancer/bpf/search.h"
#include "maps.h"

/* What a packet needs of its VIP's entry. */
struct vip_place {
	__u64 tenant;
	__u64 slot;
};

#define PLACE_OF(vip) ((struct vip_place){ (vip).tenant, (vip).slot })

/* A host and an uplink. `next_hops` reads only the host from it. */
struct hop_key {
	struct ip host;
	__u32 uplink;
};

#define HOP_OF(hops) (hops).by[key->uplink % MAX_UPLINKS]

LOOKUP_CACHE_OF_PART(cached_vip, vips, struct ip, struct vip, struct vip_place, PLACE_OF)
LOOKUP_CACHE(cached_service, services, struct service_key, struct service)
LOOKUP_CACHE(cached_backend, backends, __u64, struct backend)
LOOKUP_CACHE_OF_PART(cached_next_hop, next_hops, struct hop_key, struct next_hops, struct next_hop, HOP_OF)

struct pkt_meta {
	/* The cache generation when the packet came. */
	__u64 generation;
	/* In XDP: when it came, in ticks, its VIP, and the back end that has been selected. */
	__u64 time;
	struct vip_place vip;
	struct selection selection;
	/* The position of its uplink in `config.uplinks`. */
	__u32 uplink;
	/* In tc: whether the packet comes from this machine, and so has not been through XDP. */
	bool is_local;
	/* Scratch space for keys. */
	struct connection_key key;
	struct service_key front_end;
	struct item_key item;
	struct search_step search;
	/* The packet that an ICMP error quotes. */
	struct datagram quoted;
	/* The parsed frame. */
	struct packet packet;
	struct cached_vip_cache vips;
	struct cached_service_cache services;
	struct cached_backend_cache backends;
	struct cached_next_hop_cache next_hops;
};

TABLE(pkt_metas, PERCPU_ARRAY, __u32, struct pkt_meta, 1, 0);

static __always_inline struct pkt_meta *get_pkt_meta(void)
{
	__u32 key = 0;

	return bpf_map_lookup_elem(&pkt_metas, &key);
}
