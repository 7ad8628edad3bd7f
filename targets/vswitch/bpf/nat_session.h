/* SPDX-License-Identifier: MIT OR GPL-2.0-only */
/*
 * NAT sessions and SNAT port allocation. A session has a connection's public address and port, under its private key.
 */
#pragma once
#include "flow_capacity.h"
#include "pkt_meta.h"

/* The most ports that are tried for one connection. */
#define MAX_ATTEMPTS 2048
/* The offset of the acknowledgement number in a TCP header. */
#define TCP_ACKNOWLEDGEMENT 8

/* Sets the connection key in `pkt_meta`. For an ICMP error, it is the key of the packet that the error quotes. */
__noinline int set_connection_key(struct __sk_buff *skb, const struct datagram *ip, __u64 nic, __u32 inbound)
{
	struct pkt_meta *meta = get_pkt_meta();

	if (!ip || !meta)
		return -1;
	meta->has_quoted = false;
	if (ip->kind == ICMP_ERROR) {
		meta->quoted = (struct datagram){ .is_ipv6 = ip->is_ipv6 };
		meta->has_quoted = !parse_datagram(skb, ip->payload, &meta->quoted) && quotes_receiver(ip, &meta->quoted);
	}
	if (meta->has_quoted)
		flow_key_of(&meta->key, nic, &meta->quoted, !inbound);
	else
		flow_key_of(&meta->key, nic, ip, inbound);
	/* NAT changes an echo's identifier, so the remote side of the key must not have it. */
	if (!has_ports(meta->key.protocol))
		meta->key.remote_port = 0;
	return 0;
}

static __always_inline struct session *live_session(const struct flow_key *key)
{
	struct session *session = bpf_map_lookup_elem(&sessions, key);

	return session && session->expires > now() ? session : NULL;
}

/* Updates a session's state and expiry time for one packet. */
static __always_inline void refresh_session(struct __sk_buff *skb, struct session *session, const struct datagram *ip,
					    bool inbound)
{
	if (ip->kind == ICMP_ERROR)
		return;
	if (is_syn(ip) && is_closed(session->seen))
		session->seen[OUT] = session->seen[IN] = 0;
	note_flags(session->seen, ip, inbound);

	bool resets = session->flags & RESETS && ip->protocol == IPPROTO_TCP;
	__u32 idle = session->idle_seconds + (resets ? RESET_GRACE : 1);
	__u32 expires = now() + lifetime(session->seen, ip, idle, idle);

	if (session->expires != expires)
		session->expires = expires;
	if (resets && ip->tcp_flags & TCP_ACK)
		bpf_skb_load_bytes(skb, ip->transport + TCP_ACKNOWLEDGEMENT,
				   inbound ? &session->acknowledged[IN] : &session->acknowledged[OUT], sizeof(__be32));
}

/*
 * Creates a session for the current packet's connection, or replaces the one that it has. Returns 0 if there was room.
 */
__noinline int open_session(const struct translation *to)
{
	struct pkt_meta *meta = get_pkt_meta();

	if (!meta || !to)
		return -1;

	struct session *old = bpf_map_lookup_elem(&sessions, &meta->key), fresh = {
		.public = to->address,
		.port = to->port,
		.idle_seconds = to->idle_seconds,
		.flags = to->flags,
		.expires = now() + UNANSWERED,
	};

	if (!old)
		return !add_entry(&sessions, &meta->key, &fresh, now(), 0);
	release_port(&meta->key, old, &meta->other);
	*old = fresh;
	return 0;
}

/* The state of a search for a free port in an SNAT port block. */
struct port_search {
	struct pkt_meta *meta;
	struct session *session;
	__u16 first;
	__u16 count;
	__u32 has_port;
};

/* Tries to bind one port, which must be free or have a stale binding. It is a bpf_loop callback, so 1 ends the loop. */
static long try_port(__u32 attempt, struct port_search *search)
{
	struct session *session = search->session;
	struct flow_key *own = &search->meta->key, *key = &search->meta->other;
	struct snat_binding mine = { .private = own->local, .port = own->local_port };
	/* The search starts from the private port, so most connections get the same public port after a VM migrates. */
	__be16 port = bpf_htons(search->first + (bpf_ntohs(own->local_port) + attempt) % search->count);
	struct dnat_key rule = { .public = session->public, .port = port, .protocol = own->protocol };

	if (bpf_map_lookup_elem(&inbound, &rule))
		return 0;
	/* The session gets the port first, so that another CPU cannot mistake the new binding for a stale one. */
	session->port = port;
	key->local = session->public;
	key->local_port = port;
	if (!bpf_map_update_elem(&leases, key, &mine, BPF_NOEXIST))
		return search->has_port = true;

	struct snat_binding *binding = bpf_map_lookup_elem(&leases, key);

	if (!binding)
		return 0;

	__u32 holder = binding->port;

	key->local = binding->private;
	key->local_port = holder;

	struct session *other = live_session(key);

	if ((other && other != session && other->port == port) || __sync_val_compare_and_swap(&binding->port, holder, mine.port) != holder)
		return 0;
	binding->private = mine.private;
	return search->has_port = true;
}

/*
 * Gives the new session a port of the block that no other session uses with the same remote end. Returns 0 on success.
 */
__noinline int allocate_snat_port(__u32 first, __u32 count)
{
	struct port_search search = { .meta = get_pkt_meta(), .first = first, .count = count };

	if (!search.meta || !(search.session = bpf_map_lookup_elem(&sessions, &search.meta->key)))
		return -1;
	search.meta->other = search.meta->key;
	bpf_loop(count < MAX_ATTEMPTS ? count : MAX_ATTEMPTS, try_port, &search, 0);
	if (!search.has_port)
		search.session->expires = 0;
	return !search.has_port;
}
