/* SPDX-License-Identifier: MIT OR GPL-2.0-only */
/*
 * SNAT port allocation. A port can serve one connection to each remote address and port. A server remembers a closed
 * connection for a while (TIME-WAIT), so a new one gets the port that has been free longest for that server.
 */
#pragma once
#include "flow.h"

/* The most ports that are looked at for one connection. */
#define MAX_ATTEMPTS 2048
/* How often the search starts again when another CPU has taken the port that it found. */
#define MAX_SEARCHES 3

/* How good a port is for a new connection, from worst to best. The seconds that it has been free are added. */
#define PORT_IN_USE 0
/* Its connection is past the idle timeout, but its ends may still hold it open. */
#define PORT_IDLE 1
#define PORT_CLOSED (1u << 30)
#define PORT_UNUSED (~0u)

/* The state of a search in an SNAT port block. */
struct port_search {
	struct pkt_meta *meta;
	__u16 first;
	__u16 count;
	/* The best port so far. */
	__u32 merit;
	__u32 port;
};

/* Sets `other` to the key of the binding that the packet's flow would have with this public port. */
static __always_inline struct flow_key *binding_key_with(struct pkt_meta *meta, __be16 port)
{
	struct flow_key *key = &meta->other;

	*key = *key_of(meta);
	key->local = record_of(meta)->public.address;
	key->local_port = port;
	if (!has_ports(key->protocol))
		key->remote_port = port;
	return key;
}

/* The live flow that has this port for the packet's remote end, or NULL. It overwrites `other`. */
static __always_inline struct flow *holder_of(struct pkt_meta *meta, const struct snat_binding *binding, __u32 ports, __be16 port)
{
	follow_binding(&meta->other, &binding->private, ports);

	struct flow *flow = bpf_map_lookup_elem(&flows, &meta->other);

	return is_live(flow, meta->time) && flow->flags & SNAT_PORT && flow->port == port &&
	       same_ip(&flow->public, &record_of(meta)->public.address) ? flow : NULL;
}

static __always_inline __u32 merit_of(const struct flow *holder, __u32 time)
{
	if (!holder)
		return PORT_UNUSED;
	if (holder->idle_at > time)
		return PORT_IN_USE;
	return (is_established(holder) ? PORT_IDLE : PORT_CLOSED) + time - holder->idle_at;
}

/* Looks at one port. It is a bpf_loop callback, so 1 ends the loop. */
static long consider_port(__u32 attempt, struct port_search *search)
{
	struct pkt_meta *meta = search->meta;
	/* The search starts from the private port, so most connections get the same public port after a VM migrates. */
	__be16 port = bpf_htons(search->first + (bpf_ntohs(key_of(meta)->local_port) + attempt) % search->count);
	struct snat_binding *binding = bpf_map_lookup_elem(&leases, binding_key_with(meta, port));
	__u32 merit = merit_of(binding ? holder_of(meta, binding, binding->ports, port) : NULL, meta->time);

	if (merit <= search->merit)
		return 0;

	struct dnat_key rule = { .public = record_of(meta)->public.address, .port = port, .protocol = key_of(meta)->protocol };

	if (bpf_map_lookup_elem(&inbound, &rule))
		return 0;
	search->merit = merit;
	search->port = port;
	return merit == PORT_UNUSED;
}

/* Binds the port that the flow has been given, and takes it from the connection that had it. Returns whether it did. */
__noinline int claim_port(struct flow *flow)
{
	struct pkt_meta *meta = get_pkt_meta();

	if (!meta || !flow)
		return false;

	struct snat_binding mine = binding_for(key_of(meta)), *binding;
	struct flow_key *key = binding_key_with(meta, flow->port);

	if (!bpf_map_update_elem(&leases, key, &mine, BPF_NOEXIST))
		return true;
	if (!(binding = bpf_map_lookup_elem(&leases, key)))
		return false;

	__u32 ports = binding->ports;

	if (ports == mine.ports && same_ip(&binding->private, &mine.private))
		return true;

	struct flow *holder = holder_of(meta, binding, ports, flow->port);

	if (merit_of(holder, meta->time) == PORT_IN_USE || __sync_val_compare_and_swap(&binding->ports, ports, mine.ports) != ports)
		return false;
	binding->private = mine.private;
	if (holder) {
		holder->flags = 0;
		holder->public = (struct ip){};
		__sync_fetch_and_add(&holder->version, 1);
		/* A closed flow was kept only for its port. */
		if (!is_established(holder))
			holder->expires = 0;
	}
	return true;
}

/*
 * Gives the packet's flow a session with a port of the block that is in the action record. Returns whether one was
 * free.
 */
__noinline int allocate_snat_port(struct flow *flow)
{
	struct pkt_meta *meta = get_pkt_meta();

	if (!meta || !flow)
		return false;

	struct translation *public = &record_of(meta)->public;
	struct port_search search = { .meta = meta, .first = bpf_ntohs(public->port), .count = public->ports };

	for (int i = 0; i < MAX_SEARCHES; i++) {
		search.merit = PORT_IN_USE;
		bpf_loop(search.count < MAX_ATTEMPTS ? search.count : MAX_ATTEMPTS, consider_port, &search, 0);
		KEEP_BOUNDS_CHECK(search.merit);
		if (search.merit == PORT_IN_USE)
			break;
		/* The flow gets the port first, so that another CPU cannot mistake the new binding for a stale one. */
		public->port = search.port;
		begin_session(meta, flow);
		if (claim_port(flow))
			return true;
		end_session(flow);
	}
	return false;
}
