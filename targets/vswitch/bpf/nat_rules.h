/* SPDX-License-Identifier: MIT OR GPL-2.0-only */
/*
 * Lookups in the NAT rules. NAT comes after the outbound ACLs and before the inbound ones, so ACLs always see private
 * addresses, and so does a flow's key.
 */
#pragma once
#include "flow.h"

/*
 * The DNAT rule for a public address: the one for the port, else the one for the protocol, else the one for all
 * traffic.
 */
static __always_inline struct translation *find_inbound(__u64 nic, const struct ip *public, __u8 protocol, __be16 port)
{
	struct dnat_key key = { .nic = nic, .public = *public, .port = port, .protocol = protocol };
	struct translation *rule = has_listeners(protocol) ? bpf_map_lookup_elem(&inbound, &key) : NULL;

	key.port = 0;
	rule = rule ?: bpf_map_lookup_elem(&inbound, &key);
	key.protocol = 0;
	return rule ?: bpf_map_lookup_elem(&inbound, &key);
}

/* The SNAT rule for a private address: the one for all protocols, else the one for the connection's protocol. */
static __always_inline struct translation *find_outbound(const struct flow_key *from)
{
	struct snat_key key = { .nic = from->nic, .private = from->local };
	struct translation *rule = bpf_map_lookup_elem(&outbound, &key);

	key.protocol = from->protocol;
	return rule ?: bpf_map_lookup_elem(&outbound, &key);
}

/* One of the port blocks of a connection's SNAT rule. */
static __always_inline struct translation *find_block(const struct flow_key *from, __u32 index)
{
	struct snat_key key = { .nic = from->nic, .private = from->local, .protocol = from->protocol | index << BLOCK_SHIFT };

	return bpf_map_lookup_elem(&outbound, &key);
}

/* Whether the current rules still allow a flow's public address and port. These may now belong to another tenant. */
__noinline int is_session_allowed(const struct flow_key *key, const struct flow *flow)
{
	if (!key || !flow)
		return false;
	if (!(flow->flags & SNAT_PORT))
		return find_inbound(key->nic, &flow->public, key->protocol, flow->port) != NULL;

	struct translation *rule = find_outbound(key);

	for (int next = 1; rule && next <= MAX_SNAT_BLOCKS; rule = find_block(key, next++))
		if (same_ip(&rule->address, &flow->public) && (__u16)(bpf_ntohs(flow->port) - bpf_ntohs(rule->port)) < rule->ports)
			return true;
	return false;
}

/* Whether an address is a node's. It must be in a map, as Linux 6.1 takes a key only from there or from the stack. */
static __always_inline bool is_node(const struct ip *in_map)
{
	struct config *config = get_config();

	return !config || is_this_host(config, in_map) || bpf_map_lookup_elem(&nodes, in_map);
}
