/* SPDX-License-Identifier: MIT OR GPL-2.0-only */
/* The switch's own pinned maps. */
#pragma once
#include "bpf/include/address.h"
#include "layout.h"

/* Written by the agent. */
TABLE(config, ARRAY, __u32, struct config, 1, 0);
TABLE(nodes, HASH, struct ip, __u32, 16384, BPF_F_NO_PREALLOC);
TABLE(ports, HASH, __u32, struct port, 4096, BPF_F_NO_PREALLOC);
TABLE(addresses, HASH, struct address_key, struct address, 32768, BPF_F_NO_PREALLOC);
TABLE(stations, HASH, struct station_key, struct station, 131072, BPF_F_NO_PREALLOC);
TABLE(endpoints, HASH, struct endpoint_key, struct endpoint, 262144, BPF_F_NO_PREALLOC);
TABLE(floods, HASH, struct flood_key, struct flood, 65536, BPF_F_NO_PREALLOC);
TABLE(acls, HASH, __u64, struct acl, 16384, BPF_F_NO_PREALLOC);
TABLE(rules, HASH, struct rule_key, struct rule, 131072, BPF_F_NO_PREALLOC);
TABLE(classes, LPM_TRIE, struct class_key, struct rule_set, 1048576, BPF_F_NO_PREALLOC);
TABLE(inbound, HASH, struct rule_at, struct translation, 131072, BPF_F_NO_PREALLOC);
TABLE(outbound, HASH, struct outlet_key, struct translation, 32768, BPF_F_NO_PREALLOC);
TABLE(untranslated, LPM_TRIE, struct prefix_key, __u32, 65536, BPF_F_NO_PREALLOC);
TABLE(aliases, HASH, __u32, struct alias, 32768, BPF_F_NO_PREALLOC);

/* The agent makes the entries, and the programs count in them. Key 0 of `counters` is the node's. */
TABLE(counters, PERCPU_HASH, __u64, struct counters, 8192, BPF_F_NO_PREALLOC);
TABLE(hits, HASH, __u64, __u64, 131072, BPF_F_NO_PREALLOC);

/* Written by the programs. `usage` has the number of flows and sessions of each NIC, and under key 0 of all. */
TABLE(flows, HASH, struct flow_key, struct flow, 524288, BPF_F_NO_PREALLOC);
TABLE(sessions, HASH, struct flow_key, struct session, 524288, BPF_F_NO_PREALLOC);
TABLE(leases, HASH, struct flow_key, struct lease, 524288, BPF_F_NO_PREALLOC);
TABLE(usage, HASH, __u64, __s64, 16384, BPF_F_NO_PREALLOC);
TABLE(fragments, LRU_HASH, struct fragment_key, struct fragment, 8192, 0);
TABLE(translated_fragments, LRU_HASH, struct fragment_key, struct translated_fragment, 4096, 0);

#define NODE 0

static __always_inline struct config *get_config(void)
{
	__u32 key = 0;

	return bpf_map_lookup_elem(&config, &key);
}

static __always_inline bool is_this_host(const struct config *config, const struct ip *ip)
{
	return same_ip(ip, &config->source4) || same_ip(ip, &config->source6);
}

static __always_inline struct address *find_address(__u64 nic, const struct ip *ip)
{
	struct address_key key = { .nic = nic, .ip = *ip };

	return bpf_map_lookup_elem(&addresses, &key);
}

static __always_inline struct station *find_station(__u32 vni, const struct mac *mac)
{
	struct station_key key = { .vni = vni, .mac = *mac };

	return bpf_map_lookup_elem(&stations, &key);
}

static __always_inline struct endpoint *find_endpoint(__u64 network, const struct ip *ip)
{
	struct endpoint_key key = { .network = network, .ip = *ip };

	return bpf_map_lookup_elem(&endpoints, &key);
}
