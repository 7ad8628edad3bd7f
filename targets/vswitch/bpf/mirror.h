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

/* Whether mirror `id` selects the packet. A mirror's rule selects connections, so it is tried in both directions. */
__noinline int is_mirrored(__u64 id)
{
	struct mirror *mirror = bpf_map_lookup_elem(&mirrors, &id);
	struct pkt_meta *meta = get_pkt_meta();

	if (!mirror || !meta)
		return false;
	if (!mirror->filter)
		return true;
	for (int inbound = 0; inbound < DIRECTIONS; inbound++) {
		fill_query(&meta->query, key_of(meta), inbound, connection_has_ports(meta));
		if (!classify(mirror->filter, NULL))
			return true;
	}
	return false;
}

/* Decides which of the address's mirrors get a copy. It runs only for packets that the ACLs have allowed. */
static __always_inline void mirror_stage(struct pkt_meta *meta)
{
	if (meta->address.mirror[0] && is_mirrored(meta->address.mirror[0]))
		add_steps(meta, STEP_MIRROR_0);
	if (meta->address.mirror[1] && is_mirrored(meta->address.mirror[1]))
		add_steps(meta, STEP_MIRROR_1);
}

/* Sends a copy of a packet of `nic` to the collector of mirror `id`. */
__noinline int copy_to_collector(struct __sk_buff *skb, const struct packet *packet, __u64 id, __u64 nic)
{
	struct mirror *mirror = bpf_map_lookup_elem(&mirrors, &id);
	struct config *config = get_config();

	if (!packet || !mirror || !config)
		return 0;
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
	} else if (!encapsulate(skb, &mirror->host, mirror->vni, 0, 0)) {
		bpf_clone_redirect(skb, config->tunnel_ifindex, 0);
	}
	bpf_skb_store_bytes(skb, 0, &packet->ethernet, sizeof(macs), 0);
	return 0;
}
