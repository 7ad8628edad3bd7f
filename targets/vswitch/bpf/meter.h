/* SPDX-License-Identifier: MIT OR GPL-2.0-only */
/* Egress metering: the bytes that each subnet sends, for billing. */
#pragma once
#include "bpf/include/packet.h"
#include "maps.h"

__noinline int is_unbilled(const struct address *source, const struct packet *packet)
{
	return source && packet && is_in_prefixes(source->unbilled, &packet->ip.destination);
}

/* Meters a packet's IP bytes as they are on the wire, with the headers of each GSO segment. */
static __always_inline void meter(const struct address *source, const struct packet *packet)
{
	struct meter *meter = bpf_map_lookup_elem(&meters, &source->meter);
	__u32 bytes = packet->ip.end - ETH_HLEN + (packet->segments - 1) * (packet->ip.payload - ETH_HLEN);

	if (!meter)
		return;
	if (source->unbilled && is_unbilled(source, packet))
		meter->unbilled += bytes;
	else
		meter->billed += bytes;
}
