/* SPDX-License-Identifier: MIT OR GPL-2.0-only */
/* Connection tracking: the keys and timeouts of the flow table, and the NAT session that a flow may have. */
#pragma once
#include "pkt_meta.h"
#include "tcp_tracker.h"

/* Idle timeouts, in seconds. The last two are for protocols other than TCP. */
#define TCP_OPENING 60
#define TCP_ESTABLISHED (6 * 3600)
#define TCP_CLOSING 60
#define TCP_CLOSED 10
#define UNANSWERED 30
#define ANSWERED 240
/* How long a closed flow with an SNAT port is kept. It shows since when that port has been free. */
#define SNAT_PORT_MEMORY 120

static __always_inline void flow_key_of(struct flow_key *key, __u64 nic, const struct datagram *ip, bool inbound)
{
	key->nic = nic;
	key->protocol = ip->protocol;
	key->local = inbound ? ip->destination : ip->source;
	key->remote = inbound ? ip->source : ip->destination;
	key->local_port = inbound ? ip->destination_port : ip->source_port;
	key->remote_port = inbound ? ip->source_port : ip->destination_port;
}

static __always_inline bool is_live(const struct flow *flow, __u32 time)
{
	return flow && flow->expires > time;
}

/* The packet's flow. It may have expired. */
static __always_inline struct flow *find_flow(struct pkt_meta *meta)
{
	struct flow *flow = bpf_map_lookup_elem(&flows, key_of(meta));

	meta->version = flow ? flow->version : 0;
	meta->is_half_open = false;
	return flow;
}

/* Makes the cached actions of the packet's flow stale. It must follow every change that they depend on. */
static __always_inline void note_change(struct pkt_meta *meta, struct flow *flow)
{
	__sync_fetch_and_add(&flow->version, 1);
	meta->version++;
}

/* Whether a flow has a NAT session, by which its replies are translated. 1:1 NAT needs none. */
static __always_inline bool has_session(const struct flow *flow)
{
	return (flow->flags & (HAS_SESSION | ONE_TO_ONE)) == HAS_SESSION;
}

/* Whether a flow has the public side that is in an action record. */
static __always_inline bool has_public_side(const struct flow *flow, const struct action_record *record)
{
	return flow->flags && !((flow->flags ^ record->public.flags) & (HAS_SESSION | ONE_TO_ONE | SNAT_PORT | HAIRPIN | MAPS_CLIENT_PORT)) &&
	       flow->port == record->public.port && same_ip(&flow->public, &record->public.address) &&
	       (!(flow->flags & MAPS_CLIENT_PORT) || flow->client_port == record->client_port);
}

/* Puts a flow's public side into an action record. */
static __always_inline void read_public_side(struct action_record *record, const struct flow *flow)
{
	record->public.address = flow->public;
	record->public.port = flow->port;
	record->public.idle_seconds = flow->idle_seconds;
	record->public.flags = flow->flags;
	record->client_port = flow->client_port;
}

/* Turns a flow's key into the key of its binding: the 5-tuple that its inbound packets have before NAT. */
static __always_inline void to_binding_key(struct flow_key *key, const struct flow *flow)
{
	key->local = flow->public;
	key->local_port = flow->port;
	if (flow->flags & MAPS_CLIENT_PORT)
		key->remote_port = flow->client_port;
	else if (!has_ports(key->protocol))
		key->remote_port = flow->port;
}

static __always_inline struct snat_binding binding_for(const struct flow_key *key)
{
	return (struct snat_binding){ .private = key->local, .ports = (__u32)key->remote_port << 16 | key->local_port };
}

/* Turns the key of a binding into the key of the flow that it leads to. */
static __always_inline void follow_binding(struct flow_key *key, const struct ip *private, __u32 ports)
{
	key->local = *private;
	key->local_port = ports;
	key->remote_port = ports >> 16;
}

/* Deletes a flow's binding, unless another flow has taken it over. */
static __always_inline void release_binding(const struct flow_key *key, const struct flow *flow, struct flow_key *scratch)
{
	if (!(flow->flags & (SNAT_PORT | MAPS_CLIENT_PORT)))
		return;
	*scratch = *key;
	to_binding_key(scratch, flow);

	struct snat_binding *binding = bpf_map_lookup_elem(&leases, scratch);

	if (binding && binding->ports == binding_for(key).ports && same_ip(&binding->private, &key->local))
		bpf_map_delete_elem(&leases, scratch);
}

/* Takes the public side from the packet's flow. */
__noinline int end_session(struct flow *flow)
{
	struct pkt_meta *meta = get_pkt_meta();

	if (!meta || !flow || !flow->flags)
		return 0;
	release_binding(key_of(meta), flow, &meta->other);
	flow->flags = 0;
	flow->public = (struct ip){};
	note_change(meta, flow);
	return 0;
}

/* Gives the packet's flow the public side that is in its action record. */
static __always_inline void begin_session(struct pkt_meta *meta, struct flow *flow)
{
	const struct action_record *record = record_of(meta);

	flow->public = record->public.address;
	flow->port = record->public.port;
	flow->client_port = record->client_port;
	flow->idle_seconds = record->public.idle_seconds;
	flow->idle_at = meta->time + UNANSWERED;
	flow->flags = record->public.flags;
	note_change(meta, flow);
}

/*
 * Updates a flow's state and its times for one packet. A TCP flow outlives its session's idle timeout, so that the
 * connection can go on afterwards if its port is still its own.
 */
__noinline int refresh_flow(struct flow *flow, const struct datagram *ip, __u32 inbound, __u32 time)
{
	__u32 lifetime, idle;

	if (!flow || !ip)
		return 0;
	if (ip->protocol == IPPROTO_TCP) {
		track_tcp(flow, ip, inbound);
		if (is_established(flow)) {
			lifetime = TCP_ESTABLISHED;
			idle = flow->idle_seconds + 1;
		} else if (is_closed(flow)) {
			idle = is_finished(flow) ? TCP_CLOSED : TCP_CLOSING;
			lifetime = flow->flags & SNAT_PORT && flow->remembers_port ? SNAT_PORT_MEMORY : idle;
		} else {
			lifetime = idle = TCP_OPENING;
		}
	} else {
		/* The CPUs of both directions read this cache line, so it is written only when it changes. */
		if (!(OF(flow->seen, inbound) & SEEN_PACKET))
			OF(flow->seen, inbound) |= SEEN_PACKET;

		bool is_answered = flow->seen[OUT] && flow->seen[IN] && !is_icmp(ip);

		lifetime = idle = !is_answered ? UNANSWERED : has_session(flow) ? flow->idle_seconds + 1 : ANSWERED;
	}
	if (flow->expires != time + lifetime || flow->idle_at != time + idle) {
		flow->expires = time + lifetime;
		flow->idle_at = time + idle;
	}
	return 0;
}
