/* SPDX-License-Identifier: MIT OR GPL-2.0-only */
/* Egress metering: the bytes that each subnet sends, for billing. */
#pragma once
#include "pkt_meta.h"

/* Decides how a packet for `destination` is metered. */
static __always_inline void meter_stage(struct pkt_meta *meta, const struct ip *destination)
{
	const struct address *source = &meta->address;

	record_of(meta)->forwarding.meter = source->meter;
	if (source->meter)
		add_steps(meta, source->unbilled && is_in_prefixes(source->unbilled, destination) ? STEP_UNBILLED : STEP_BILLED);
}

/* Meters a packet's IP bytes as they are on the wire, with the headers of each GSO segment. */
static __always_inline void add_to_meter(const struct action_record *record, const struct packet *packet)
{
	struct meter *meter = bpf_map_lookup_elem(&meters, &record->forwarding.meter);
	__u32 bytes = packet->ip.end - ETH_HLEN + (packet->segments - 1) * (packet->ip.payload - ETH_HLEN);

	if (!meter)
		return;
	if (record->action.steps & STEP_UNBILLED)
		meter->unbilled += bytes;
	else
		meter->billed += bytes;
}
