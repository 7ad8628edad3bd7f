/* SPDX-License-Identifier: MIT OR GPL-2.0-only */
/* The bytes that each subnet sends, which people bill from. */
#pragma once
#include "bpf/include/packet.h"
#include "maps.h"

/* Counts the IP packets that this is on a wire. */
__noinline int meter(const struct address *source, const struct packet *packet)
{
	if (!source || !packet)
		return 0;

	__u64 id = source->meter;
	struct meter *meter = bpf_map_lookup_elem(&meters, &id);
	__u32 bytes = packet->ip.end - ETH_HLEN + (packet->segments - 1) * (packet->ip.payload - ETH_HLEN);

	if (!meter)
		return 0;
	if (source->unbilled && is_in_prefixes(source->unbilled, &packet->ip.destination))
		meter->unbilled += bytes;
	else
		meter->billed += bytes;
	return 0;
}
