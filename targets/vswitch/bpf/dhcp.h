/* SPDX-License-Identifier: MIT OR GPL-2.0-only */
/*
 * DHCP handling. Requests and router solicitations are punted to the agent. Only a trusted guest may answer them
 * itself.
 */
#pragma once
#include "rate_limit.h"
#include "neighbour.h"

/* The limit for each NIC. */
#define REQUESTS_PER_SECOND 50
/* How long after a request a server's answer is let in. */
#define ANSWER_SECONDS 10

static __always_inline __be16 dhcp_server_port(const struct datagram *ip)
{
	return ip->is_ipv6 ? bpf_htons(547) : bpf_htons(67);
}

static __always_inline __be16 dhcp_client_port(const struct datagram *ip)
{
	return ip->is_ipv6 ? bpf_htons(546) : bpf_htons(68);
}

static __always_inline bool is_dhcp(const struct datagram *ip)
{
	return ip->protocol == IPPROTO_UDP &&
	       (ip->destination_port == dhcp_server_port(ip) || ip->destination_port == dhcp_client_port(ip));
}

/*
 * Whether only a DHCP server, a relay or a router sends such a packet. It must satisfy `is_dhcp` or `is_link_control`.
 */
static __always_inline bool is_from_server(const struct datagram *ip)
{
	if (ip->protocol == IPPROTO_UDP)
		return ip->destination_port == dhcp_client_port(ip) || ip->source_port == dhcp_server_port(ip);
	return ip->icmp_type == ROUTER_ADVERTISEMENT;
}

/*
 * Whether this is a DHCP server's answer to a NIC that has just asked. The request was a broadcast, so it has no flow.
 */
static __always_inline bool answers_request(const struct address *address, const struct datagram *ip)
{
	if (!is_dhcp(ip) || ip->source_port != dhcp_server_port(ip) || ip->destination_port != dhcp_client_port(ip))
		return false;

	struct budget *budget = bpf_map_lookup_elem(&budgets, &address->nic);

	return budget && budget->of[RATE_DHCP].used && period_of(RATE_DHCP) - budget->of[RATE_DHCP].period <= ANSWER_SECONDS;
}

/* A flag on the segment in a key of `sightings`: the segment is the index of a port that has reported an arrival. */
#define ARRIVAL_SIGHTING 0x40000000

/*
 * Tells the agent that a VM has begun to run at a blocked port. QEMU says so with RARP after a migration. The request
 * has no frame, and the port's index in place of a NIC. A port reports once a second, so that it cannot crowd others out.
 */
__noinline int report_arrival(struct __sk_buff *skb)
{
	struct fdb_key port = { .vni = skb->ifindex | ARRIVAL_SIGHTING };
	struct learned_mac *last = bpf_map_lookup_elem(&sightings, &port), latest = { .expires = now() + 1 };

	if ((last && last->expires == latest.expires) || !within_rate(NODE, RATE_DHCP, REQUESTS_PER_SECOND, 1))
		return 0;
	struct request *request = bpf_ringbuf_reserve(&requests, sizeof(*request), 0);

	if (request) {
		bpf_map_update_elem(&sightings, &port, &latest, BPF_ANY);
		request->nic = skb->ifindex;
		request->length = ARRIVAL;
		bpf_ringbuf_submit(request, 0);
	}
	return 0;
}

/* Queues the whole frame for the agent, within the rate limits of its NIC and its network. */
__noinline int punt_to_agent(struct __sk_buff *skb, __u64 nic)
{
	__u64 length = skb->len;

	KEEP_BOUNDS_CHECK(length);
	if (length < ETH_HLEN || length > MAX_REQUEST)
		return DROP_MALFORMED;

	bool may = within_rate(nic, RATE_DHCP, REQUESTS_PER_SECOND, 1) &&
		   take_rate(tenant_of(nic), SHARED_REQUESTS, 1, WAITING_IN(requests, struct request));
	struct request *request = may ? bpf_ringbuf_reserve(&requests, sizeof(*request), 0) : NULL;

	if (!request)
		return DROP_SERVICE_LIMIT;
	request->nic = nic;
	request->length = bpf_skb_load_bytes(skb, 0, request->frame, length) ? 0 : length;
	bpf_ringbuf_submit(request, 0);
	return CONSUMED;
}
