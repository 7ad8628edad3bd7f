/* SPDX-License-Identifier: MIT OR GPL-2.0-only */
/*
 * Packet and drop counters. A packet is counted once for each NIC that it passes, with the reason if it is dropped
 * there.
 */
#pragma once
#include "bpf/include/packet.h"
#include "drops/bpf/report.h"
#include "maps.h"

static __always_inline struct traffic *traffic_of(__u64 nic, enum direction direction)
{
	struct counters *all = bpf_map_lookup_elem(&counters, &nic);

	return all ? &all->way[direction] : NULL;
}

/* Counts a packet as it is on the wire: a GSO packet counts once for each segment, headers included. */
static __always_inline void count_packet(struct traffic *traffic, __u32 length, const struct packet *packet)
{
	__u8 flags = packet->ip.tcp_flags;

	if (!traffic)
		return;
	traffic->packets += packet->segments;
	traffic->bytes += length + (packet->segments - 1) * packet->ip.payload;
	if (flags & (TCP_SYN | TCP_FIN | TCP_RST)) {
		traffic->fin += flags & 1;
		traffic->syn += flags >> 1 & 1;
		traffic->reset += flags >> 2 & 1;
	}
}

/* Counts a drop by its reason, and reports it to the drop monitor. */
__noinline int count_drop(__u64 nic, __u32 direction, const struct packet *packet, __u64 drop)
{
	struct budget *budget = bpf_map_lookup_elem(&budgets, &nic);

	KEEP_BOUNDS_CHECK(drop);
	if (packet && budget && drop && drop < DROP_SLOTS) {
		__sync_fetch_and_add(direction == IN ? &budget->way[IN].drops[drop] : &budget->way[OUT].drops[drop], packet->segments);
		report_drop(&packet->ip, nic, drop, direction);
	}
	return 0;
}

/* Counts a packet, and also its drop unless `drop` is PASS. */
static __always_inline void count(__u64 nic, enum direction direction, __u32 length, const struct packet *packet,
				  enum drop drop)
{
	count_packet(traffic_of(nic, direction), length, packet);
	if (drop)
		count_drop(nic, direction, packet, drop);
}

/* The same for a frame that has not been parsed. */
__noinline int count_unparsed(__u64 nic, __u32 direction, __u32 length, __u32 drop)
{
	count(nic, direction == IN ? IN : OUT, length, &(struct packet){ .segments = 1 }, drop);
	return 0;
}
