/* SPDX-License-Identifier: MIT OR GPL-2.0-only */
/* Sessions: the public address and port that a translated connection has, under the key of its private side. */
#pragma once
#include "capacity.h"
#include "passage.h"

/* The most ports that one connection tries. */
#define MAX_ATTEMPTS 2048
#define TCP_ACKNOWLEDGEMENT 8

/* Gives the passage the key of a packet's connection. For an ICMP error, that is the connection that it quotes. */
__noinline int find_connection(struct __sk_buff *skb, const struct datagram *ip, __u64 nic, __u32 inbound)
{
	struct passage *passage = get_passage();

	if (!ip || !passage)
		return -1;
	passage->has_quoted = false;
	if (ip->kind == ICMP_ERROR) {
		passage->quoted = (struct datagram){ .is_ipv6 = ip->is_ipv6 };
		passage->has_quoted = !parse_datagram(skb, ip->payload, &passage->quoted) && is_about(ip, &passage->quoted);
	}
	if (passage->has_quoted)
		flow_key_of(&passage->key, nic, &passage->quoted, !inbound);
	else
		flow_key_of(&passage->key, nic, ip, inbound);
	/* An echo's identifier is translated, so it cannot also stand for the other side. */
	if (!has_ports(passage->key.protocol))
		passage->key.remote_port = 0;
	return 0;
}

static __always_inline struct session *live_session(const struct flow_key *key)
{
	struct session *session = bpf_map_lookup_elem(&sessions, key);

	return session && session->expires > now() ? session : NULL;
}

/* Notes a packet of the session, and moves its end. */
static __always_inline void touch_session(struct __sk_buff *skb, struct session *session, const struct datagram *ip,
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

/* Begins a session for the passage's connection, in place of any that it has. Returns 0 if there was room. */
__noinline int open_session(const struct translation *to)
{
	struct passage *passage = get_passage();

	if (!passage || !to)
		return -1;

	struct session *old = bpf_map_lookup_elem(&sessions, &passage->key), fresh = {
		.public = to->address,
		.port = to->port,
		.idle_seconds = to->idle_seconds,
		.flags = to->flags,
		.expires = now() + UNANSWERED,
	};

	if (!old)
		return !add_entry(&sessions, &passage->key, &fresh, now(), 0);
	release_port(&passage->key, old, &passage->other);
	*old = fresh;
	return 0;
}

struct search {
	struct passage *passage;
	struct session *session;
	__u16 first;
	__u16 count;
	__u32 has_port;
};

static long try_port(__u32 attempt, struct search *search)
{
	struct session *session = search->session;
	struct flow_key *own = &search->passage->key, *key = &search->passage->other;
	struct lease mine = { .private = own->local, .port = own->local_port };
	/* It begins at the same port each time, so most connections keep theirs when a VM moves. */
	__be16 port = bpf_htons(search->first + (bpf_ntohs(own->local_port) + attempt) % search->count);
	struct rule_at rule = { .public = session->public, .port = port, .protocol = own->protocol };

	if (bpf_map_lookup_elem(&inbound, &rule))
		return 0;
	/* Set first, so that another processor cannot take the lease for a stale one. */
	session->port = port;
	key->local = session->public;
	key->local_port = port;
	if (!bpf_map_update_elem(&leases, key, &mine, BPF_NOEXIST))
		return search->has_port = true;

	struct lease *lease = bpf_map_lookup_elem(&leases, key);

	if (!lease)
		return 0;

	__u32 holder = lease->port;

	key->local = lease->private;
	key->local_port = holder;

	struct session *other = live_session(key);

	if ((other && other != session && other->port == port) || __sync_val_compare_and_swap(&lease->port, holder, mine.port) != holder)
		return 0;
	lease->private = mine.private;
	return search->has_port = true;
}

/* Gives the passage's new session a port that no other has with the same remote end. Returns 0 if it did. */
__noinline int lease_port(__u32 first, __u32 count)
{
	struct search search = { .passage = get_passage(), .first = first, .count = count };

	if (!search.passage || !(search.session = bpf_map_lookup_elem(&sessions, &search.passage->key)))
		return -1;
	search.passage->other = search.passage->key;
	bpf_loop(count < MAX_ATTEMPTS ? count : MAX_ATTEMPTS, try_port, &search, 0);
	if (!search.has_port)
		search.session->expires = 0;
	return !search.has_port;
}
