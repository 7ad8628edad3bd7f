/* SPDX-License-Identifier: MIT OR GPL-2.0-only */
/* The switch's own pinned maps, and lookups in them. Their names are public, and an upgrade finds them by name. */
#pragma once
#include "bpf/include/address.h"
#include "bpf/include/lookup_cache.h"
#include "layout.h"
#include "shares/bpf/share.h"

/*
 * Written by the agent. `stations` is the FDB, `floods` has the flood lists, and `classes` is the ACL classifier's
 * trie. `inbound` has the DNAT rules and `outbound` the SNAT rules. `tenants` gives each local NIC's network.
 * `tag_members` gives an address of a network the key of its security tags in `tag_sets`.
 */
TABLE(config, ARRAY, __u32, struct config, 1, 0);
TABLE(nodes, HASH, struct ip, __u32, 16384, BPF_F_NO_PREALLOC);
TABLE(ports, HASH, __u32, struct port, 4096, BPF_F_NO_PREALLOC);
TABLE(addresses, HASH, struct address_key, struct address, 32768, BPF_F_NO_PREALLOC);
TABLE(stations, HASH, struct fdb_key, struct fdb_entry, 131072, BPF_F_NO_PREALLOC);
TABLE(endpoints, HASH, struct endpoint_key, struct endpoint, 262144, BPF_F_NO_PREALLOC);
TABLE(floods, HASH, struct flood_key, struct flood, 65536, BPF_F_NO_PREALLOC);
TABLE(acls, HASH, __u64, struct acl, 16384, BPF_F_NO_PREALLOC);
TABLE(rules, HASH, struct rule_key, struct rule, 131072, BPF_F_NO_PREALLOC);
TABLE(classes, LPM_TRIE, struct class_key, struct rule_set, 1048576, BPF_F_NO_PREALLOC);
TABLE(tag_members, LPM_TRIE, struct prefix_key, __u64, 262144, BPF_F_NO_PREALLOC);
TABLE(tag_sets, LPM_TRIE, struct id_key, struct tag_set, 262144, BPF_F_NO_PREALLOC);
TABLE(inbound, HASH, struct dnat_key, struct translation, 131072, BPF_F_NO_PREALLOC);
TABLE(outbound, HASH, struct snat_key, struct translation, 32768, BPF_F_NO_PREALLOC);
TABLE(prefixes, LPM_TRIE, struct prefix_key, __u32, 65536, BPF_F_NO_PREALLOC);
TABLE(routes, LPM_TRIE, struct prefix_key, struct route, 262144, BPF_F_NO_PREALLOC);
TABLE(next_hop_groups, LPM_TRIE, struct id_key, struct next_hop_group, 262144, BPF_F_NO_PREALLOC);
TABLE(mirrors, HASH, __u64, struct mirror, 4096, BPF_F_NO_PREALLOC);
TABLE(aliases, HASH, __u32, struct alias, 32768, BPF_F_NO_PREALLOC);
TABLE(tenants, HASH, __u64, __u64, 8192, BPF_F_NO_PREALLOC);

/*
 * The agent creates the entries, and the programs count in them. `budgets` has the NICs' rate limiters and drop
 * counters, and `hits` the ACL rules' hit counters. Key 0 of `counters` and `budgets` is the node's.
 */
TABLE(counters, PERCPU_HASH, __u64, struct counters, 8192, BPF_F_NO_PREALLOC);
TABLE(budgets, HASH, __u64, struct budget, 8192, BPF_F_NO_PREALLOC);
TABLE(meters, PERCPU_HASH, __u64, struct meter, 32768, BPF_F_NO_PREALLOC);
TABLE(hits, HASH, __u64, __u64, 131072, BPF_F_NO_PREALLOC);

/*
 * Written by the programs. `flows` has the connections, and `leases` the bindings that lead from their public sides to
 * them. `usage` counts each NIC's flows, with the total under key 0. `sightings` has the learned MACs, and `probed` the
 * health checks' connections on VLANs. half_open.h explains `half_open`, and share.h the `reserved_` maps.
 */
TABLE(flows, HASH, struct flow_key, struct flow, 524288, BPF_F_NO_PREALLOC);
TABLE(leases, HASH, struct flow_key, struct snat_binding, 524288, BPF_F_NO_PREALLOC);
TABLE(usage, HASH, __u64, struct usage, 16384, BPF_F_NO_PREALLOC);
TABLE(fragments, LRU_HASH, struct fragment_key, struct fragment, 8192, 0);
TABLE(sightings, LRU_HASH, struct fdb_key, struct learned_mac, 4096, 0);
TABLE(probed, LRU_HASH, struct flow_key, __u32, 4096, 0);
TABLE(half_open, LRU_HASH, struct flow_key, struct flow, 4096, 0);
TABLE(reserved_half_open, LRU_HASH, struct flow_key, struct flow, 1024, 0);
TABLE(reserved_fragments, LRU_HASH, struct fragment_key, struct fragment, 2048, 0);
TABLE(reserved_sightings, LRU_HASH, struct fdb_key, struct learned_mac, 1024, 0);
TABLE(reserved_probed, LRU_HASH, struct flow_key, __u32, 1024, 0);
/* Ring buffers to the agent, for DHCP requests and for flow logs. */
RING(requests, struct request, 1048576);
RING(records, struct flow_log_record, 1048576);

/* Lookup caches for the entries that a packet needs before it has found its flow. */
LOOKUP_CACHE(cached_port, ports, __u32, struct port)
LOOKUP_CACHE(cached_node, nodes, struct ip, __u32)
LOOKUP_CACHE(cached_fdb_entry, stations, struct fdb_key, struct fdb_entry)

/* The NIC number under which the node's own counts are kept. */
#define NODE 0

/*
 * The mark that lets a packet out of a port. Its low bits are 0 if the ingress policy has already been applied. For a
 * flooded copy they are its segment, and `to_port` applies the policy.
 */
#define MARK_FROM_SWITCH 0xd4000000
#define SEGMENT_MASK 0x01ffffff

static __always_inline struct config *get_config(void)
{
	__u32 key = 0;

	return bpf_map_lookup_elem(&config, &key);
}

/* The network that a local NIC's use of shared tables is charged to, or 0. */
static __always_inline __u64 tenant_of(__u64 nic)
{
	__u64 *network = bpf_map_lookup_elem(&tenants, &nic);

	return network ? *network : 0;
}

static __always_inline bool is_this_host(const struct config *config, const struct ip *ip)
{
	return same_ip(ip, &config->source4) || same_ip(ip, &config->source6);
}

/* The device of the default route in the family of `like`. */
static __always_inline __u32 default_link(const struct config *config, const struct ip *like)
{
	return (is_ipv4(like) ? config->default4_ifindex : config->default6_ifindex) ?: config->uplink_ifindex;
}

/* The device that carries the frames of a VLAN, or with 0 those of untagged logical networks. */
static __always_inline __u32 link_of_vlan(const struct config *config, __u32 vlan)
{
	return (vlan ? config->trunk_ifindex : config->untagged_ifindex) ?: config->uplink_ifindex;
}

/*
 * A local NIC's entry for one of its addresses. This and similar lookups are not inlined, to keep their keys off the
 * caller's stack.
 */
static __noinline struct address *find_address(__u64 nic, const struct ip *ip)
{
	struct address_key key = { .nic = nic, .ip = *ip };

	return bpf_map_lookup_elem(&addresses, &key);
}

static __always_inline void prefix_key_of(struct prefix_key *key, __u64 set, const struct ip *ip)
{
	key->length = (sizeof(*key) - sizeof(key->length)) * 8;
	__builtin_memcpy(key->set, &set, sizeof(set));
	key->ip = *ip;
}

static __always_inline bool is_in_prefixes(__u64 set, const struct ip *ip)
{
	struct prefix_key key;

	prefix_key_of(&key, set, ip);

	__u32 *is_in = bpf_map_lookup_elem(&prefixes, &key);

	return is_in && *is_in;
}

/*
 * The wildcard entry by which a NIC has an address that is not its own. It has one if it forwards packets, if its addresses
 * are unmanaged, or if it lists a prefix that has this address.
 */
static __noinline struct address *find_wildcard(__u64 nic, const struct ip *ip)
{
	struct address *any;

	{
		struct address_key key = { .nic = nic, .ip.word[2] = is_ipv4(ip) ? bpf_htonl(0xffff) : 0 };

		any = bpf_map_lookup_elem(&addresses, &key);
	}
	return any && any->flags & RESTRICTED && !is_in_prefixes(nic, ip) ? NULL : any;
}

static __always_inline struct route *route_in(__u64 table, const struct ip *ip)
{
	struct prefix_key key;

	prefix_key_of(&key, table, ip);
	return bpf_map_lookup_elem(&routes, &key);
}

static __always_inline struct id_key id_key_of(__u64 id)
{
	struct id_key key = { .length = 64 };

	__builtin_memcpy(key.id, &id, sizeof(id));
	return key;
}

static __noinline struct fdb_entry *fdb_lookup(__u32 vni, const struct mac *mac)
{
	struct fdb_key key = { .vni = vni, .mac = *mac };

	return bpf_map_lookup_elem(&stations, &key);
}

static __always_inline bool has_shared_addresses(void)
{
	struct config *config = get_config();

	return config && config->flags & HAS_SHARED_ADDRESSES;
}

static __always_inline struct endpoint *endpoint_in(__u64 network, const struct ip *ip)
{
	struct endpoint_key key = { .network = network, .ip = *ip };

	return bpf_map_lookup_elem(&endpoints, &key);
}

/*
 * Who has an address in a network. Shared addresses are kept under the complement of the network's number: single ones
 * in `endpoints`, where they override their owners, and prefixes in `routes`, where each gives the key of an endpoint.
 */
static __noinline struct endpoint *find_endpoint(__u64 network, const struct ip *ip)
{
	if (!has_shared_addresses())
		return endpoint_in(network, ip);

	struct endpoint *endpoint = endpoint_in(~network, ip) ?: endpoint_in(network, ip);
	struct route *prefix = endpoint ? NULL : route_in(~network, ip);

	return prefix ? endpoint_in(prefix->network, &prefix->hop) : endpoint;
}
