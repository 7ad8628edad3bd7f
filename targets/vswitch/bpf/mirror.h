/* SPDX-License-Identifier: MIT OR GPL-2.0-only */
/*
 * Port mirroring. A copy goes from the mirror's MAC to the collector's, and is otherwise what the guest sent or
 * received.
 */
#pragma once
#include "acl.h"
#include "counters.h"
#include "tunnel.h"

static __always_inline void count_copy(__u64 collector, struct __sk_buff *skb, const struct packet *packet)
{
	count_packet(traffic_of(collector, IN), skb->len, packet);
}

/* Sends a copy of a packet of `nic` to the collector of mirror `id`, if the mirror's filter selects it. */
__noinline int copy_to_collector(struct __sk_buff *skb, const struct packet *packet, __u64 id, __u64 nic)
{
	struct mirror *mirror = bpf_map_lookup_elem(&mirrors, &id);
	struct config *config = get_config();
	struct acl_query query = {};

	if (!packet || !mirror || !config)
		return 0;
	/* A mirror's rule selects connections, so it is tried in both directions. */
	if (mirror->filter) {
		fill_query(&query, &packet->ip, false);
		if (classify(mirror->filter, &query, NULL)) {
			fill_query(&query, &packet->ip, true);
			if (classify(mirror->filter, &query, NULL))
				return 0;
		}
	}
	if (!mirror->ifindex && !(config->flags & FRAGMENTS_TUNNELS) && wire_length(skb, packet) > config->mtu) {
		struct budget *budget = bpf_map_lookup_elem(&budgets, &nic);

		if (budget)
			__sync_fetch_and_add(&budget->lost_copies, packet->segments);
		return 0;
	}

	struct mac macs[2] = { mirror->collector, config->mirror };

	if (bpf_skb_store_bytes(skb, 0, macs, sizeof(macs), 0))
		return 0;
	if (mirror->ifindex) {
		count_copy(mirror->nic, skb, packet);
		skb->mark = MARK_FROM_SWITCH;
		bpf_clone_redirect(skb, mirror->ifindex, 0);
		skb->mark = 0;
	} else if (!encapsulate(skb, &mirror->host, mirror->vni, 0)) {
		bpf_clone_redirect(skb, config->tunnel_ifindex, 0);
	}
	bpf_skb_store_bytes(skb, 0, &packet->ethernet, sizeof(macs), 0);
	return 0;
}

/* Copies a packet to the mirrors of `address`. It is called only for packets that the ACLs have allowed. */
static __always_inline void mirror_packet(struct __sk_buff *skb, const struct packet *packet, const struct address *address)
{
	if (address->mirror[0])
		copy_to_collector(skb, packet, address->mirror[0], address->nic);
	if (address->mirror[1])
		copy_to_collector(skb, packet, address->mirror[1], address->nic);
}
