/* SPDX-License-Identifier: MIT OR GPL-2.0-only */
/*
 * QUIC routing. A client may change its address and port, but it keeps using connection IDs that the server has issued. A
 * server that puts its ID there, as in the plaintext form of QUIC-LB, can be found with no state.
 */
#pragma once
#include "select_backend.h"

#define QUIC_LONG_HEADER 0x80
/* The value of a connection ID's first three bits which says that it has no server ID. */
#define QUIC_UNROUTABLE 7

/*
 * The back end whose server ID is in a packet, or 0. Only a short header is read: the handshake has long ones, and its first
 * connection ID is the client's own choice. `key` is overwritten.
 */
static __always_inline __u64 quic_backend(void *frame, enum hook hook, const struct service *service, const struct datagram *ip,
					  struct item_key *key)
{
	struct {
		__u8 flags;
		__u8 config;
		__be16 server;
	} header;

	if (!(service->flags & ROUTES_QUIC) || ip->protocol != IPPROTO_UDP || ip->kind != HAS_PORTS || ip->payload + sizeof(header) > ip->end ||
	    load_bytes(frame, hook, ip->payload, &header, sizeof(header)) || header.flags & QUIC_LONG_HEADER || header.config >> 5 == QUIC_UNROUTABLE)
		return 0;
	*key = (struct item_key){ .owner = service->pool, .item = bpf_ntohs(header.server) };

	__u64 *backend = bpf_map_lookup_elem(&ranks, key);

	return backend ? *backend : 0;
}
