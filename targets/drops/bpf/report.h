/* SPDX-License-Identifier: MIT OR GPL-2.0-only */
/* The drop monitor. It reports dropped packets to the agent, but only while someone is watching. */
#pragma once
#include "bpf/include/packet.h"
#include "maps.h"

#define REPORTS_PER_TENTH 20

static struct report_rate report_rates[256];

/*
 * Rate-limits reports by reason and owner, or by destination if there is no owner, so that a flood hides no other drop.
 */
static __always_inline bool is_within_rate(const struct datagram *ip, __u64 owner, __u32 reason)
{
	__u32 tenth = bpf_ktime_get_coarse_ns() / (SECOND / 10);
	__u64 slot = (owner ?: ip->destination.word[3]) * 0x9e3779b97f4a7c15 >> 56 ^ reason;

	KEEP_BOUNDS_CHECK(slot);

	struct report_rate *rate = &report_rates[slot & 0xff];

	if (rate->tenth != tenth)
		*rate = (struct report_rate){ .tenth = tenth };
	return rate->used++ < REPORTS_PER_TENTH;
}

static __always_inline int report_drop(const struct datagram *ip, __u64 owner, __u32 reason, __u32 is_inbound)
{
	__u32 key = 0;
	struct watch *watch = bpf_map_lookup_elem(&watches, &key);

	if (!ip || !watch || watch->until <= now())
		return 0;
	struct dropped *report = is_within_rate(ip, owner, reason) ? bpf_ringbuf_reserve(&reports, sizeof(*report), 0) : NULL;
	if (!report) {
		__sync_fetch_and_add(&watch->skipped, 1);
		return 0;
	}
	report->time = bpf_ktime_get_boot_ns();
	report->owner = owner;
	report->source = ip->source;
	report->destination = ip->destination;
	report->source_port = ip->source_port;
	report->destination_port = ip->destination_port;
	report->protocol = ip->protocol;
	report->has_ports = ip->kind == HAS_PORTS;
	report->reason = reason;
	report->is_inbound = is_inbound;
	bpf_ringbuf_submit(report, BPF_RB_NO_WAKEUP);
	return 0;
}
