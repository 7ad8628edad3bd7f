/* SPDX-License-Identifier: MIT OR GPL-2.0-only */
/* The queue of frames and events that the agent must act on. */
#pragma once
#include "pkt_meta.h"
#include "rate_limit.h"

/* The limits for each NIC. A VRRP router announces each of its addresses five times at once. */
#define REQUESTS_PER_SECOND 50
#define CLAIMS_PER_SECOND 400

/* The size of a request of this many slots, without the kernel's header of 8 bytes. */
#define SIZE_IN(slots) ((slots) * REQUEST_SLOT - 8)
#define FRAME_IN(slots) (SIZE_IN(slots) - sizeof(struct request))

/* Charges slots of the queue to a NIC's network. Returns false if that is at its limit. */
static __always_inline bool take_slots(__u64 nic, __u32 slots)
{
	return take_rate(tenant_of(nic), SHARED_REQUESTS, slots, bpf_ringbuf_query(&requests, BPF_RB_AVAIL_DATA) / REQUEST_SLOT);
}

/* `slots` must be a constant. */
static __always_inline enum drop queue_frame(struct __sk_buff *skb, __u64 nic, enum request_kind kind, __u32 slots)
{
	struct request *request = take_slots(nic, slots) ? bpf_ringbuf_reserve(&requests, SIZE_IN(slots), 0) : NULL;
	__u64 length = skb->len;

	if (!request)
		return DROP_SERVICE_LIMIT;
	/* Joined into one check of a range, these would tell Linux 6.1 nothing about `length` itself. */
	KEEP_BOUNDS_CHECK(length);
	if (length > FRAME_IN(slots))
		length = 0;
	KEEP_BOUNDS_CHECK(length);
	if (length < ETH_HLEN || bpf_skb_load_bytes(skb, 0, request + 1, length))
		length = 0;
	*request = (struct request){ .nic = nic, .length = length, .kind = kind };
	bpf_ringbuf_submit(request, 0);
	return PASS;
}

/* Queues the whole frame for the agent, within the rate limits of its NIC and its network. */
__noinline int punt_to_agent(struct __sk_buff *skb, __u64 nic, __u32 kind)
{
	if (skb->len > FRAME_IN(SLOTS_OF_LONG_REQUEST))
		return DROP_MALFORMED;
	if (!within_rate(nic, RATE_DHCP, REQUESTS_PER_SECOND, 1))
		return DROP_SERVICE_LIMIT;

	int drop = skb->len <= FRAME_IN(1) ? queue_frame(skb, nic, kind, 1) : queue_frame(skb, nic, kind, SLOTS_OF_LONG_REQUEST);

	return drop ?: CONSUMED;
}

/* Queues the claim in `pkt_meta`, within the rate limits of the port's NIC and its network. */
static __always_inline void queue_claim(struct pkt_meta *meta)
{
	__u64 nic = meta->port.nic;
	bool may = within_rate(nic, RATE_CLAIM, CLAIMS_PER_SECOND, 1) && take_slots(nic, 1);
	struct request *request = may ? bpf_ringbuf_reserve(&requests, sizeof(*request) + sizeof(meta->claim), 0) : NULL;

	if (!request)
		return;
	meta->claim.time = bpf_ktime_get_ns();
	meta->claim.mac = meta->packet.ethernet.source;
	*request = (struct request){ .nic = nic, .length = sizeof(meta->claim), .kind = CLAIM };
	*(struct claim *)(request + 1) = meta->claim;
	bpf_ringbuf_submit(request, 0);
}

/* A flag on the segment in a key of `sightings`: the segment is the index of a port that has reported an arrival. */
#define ARRIVAL_SIGHTING 0x40000000

/*
 * Tells the agent that a VM has begun to run at a blocked port. QEMU says so with RARP after a migration. A port reports
 * once a second, so that it cannot crowd others out.
 */
__noinline int report_arrival(struct __sk_buff *skb)
{
	struct fdb_key port = { .vni = skb->ifindex | ARRIVAL_SIGHTING };
	struct learned_mac *last = bpf_map_lookup_elem(&sightings, &port), latest = { .expires = now() + 1 };
	struct request request = { .nic = skb->ifindex, .kind = ARRIVAL };

	if ((!last || last->expires != latest.expires) && within_rate(NODE, RATE_DHCP, REQUESTS_PER_SECOND, 1) &&
	    !bpf_ringbuf_output(&requests, &request, sizeof(request), 0))
		bpf_map_update_elem(&sightings, &port, &latest, BPF_ANY);
	return 0;
}
