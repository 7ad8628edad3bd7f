/* SPDX-License-Identifier: MIT OR GPL-2.0-only */
/* The pinned maps. The build reads the TABLE lines to give Rust the same names, keys and values. */
#pragma once
#include <linux/bpf.h>
#include <stdbool.h>

#include <bpf/bpf_endian.h>
#include <bpf/bpf_helpers.h>

#include "layout.h"

#define TABLE(name, kind, key_type, value_type, entries, flags) \
	struct {                                                \
		__uint(type, BPF_MAP_TYPE_##kind);              \
		__type(key, key_type);                          \
		__type(value, value_type);                      \
		__uint(max_entries, entries);                   \
		__uint(map_flags, flags);                       \
	} name SEC(".maps")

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

/* The agent makes the entries, and the programs count in them. Key 0 of `counters` is the node's. */
TABLE(counters, PERCPU_HASH, __u64, struct counters, 8192, BPF_F_NO_PREALLOC);
TABLE(hits, HASH, __u64, __u64, 131072, BPF_F_NO_PREALLOC);

/* Written by the programs. `usage` has the number of flows of each NIC, and under key 0 of all. */
TABLE(flows, HASH, struct flow_key, struct flow, 524288, BPF_F_NO_PREALLOC);
TABLE(usage, HASH, __u64, __s64, 16384, BPF_F_NO_PREALLOC);
TABLE(fragments, LRU_HASH, struct fragment_key, struct fragment, 8192, 0);

#define NODE 0

/* Makes the compiler forget what it knows of a value, so that the verifier sees the next test of it. */
#define KEEP_BOUNDS_CHECK(value) asm volatile("" : "+r"(value))

static __always_inline struct config *get_config(void)
{
	__u32 key = 0;

	return bpf_map_lookup_elem(&config, &key);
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
