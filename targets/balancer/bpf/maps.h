/* SPDX-License-Identifier: MIT OR GPL-2.0-only */
/* The load balancer's pinned maps. Their names are public, and an upgrade finds them by name. */
#pragma once
#include "bpf/include/lookup_cache.h"
#include "layout.h"

/*
 * Written by the agent. `chunks` holds the Maglev tables, and `ranks` gives the back end for a slot's value. The
 * members that are out of rotation have the last ranks. `members` has the `enum member_state` of each pool's back ends.
 */
TABLE(services, HASH, struct service_key, struct service, 65536, BPF_F_NO_PREALLOC);
TABLE(chunks, HASH, struct item_key, struct chunk, 262144, BPF_F_NO_PREALLOC);
TABLE(ranks, HASH, struct item_key, __u64, 262144, BPF_F_NO_PREALLOC);
TABLE(members, HASH, struct item_key, __u32, 262144, BPF_F_NO_PREALLOC);
TABLE(backends, HASH, __u64, struct backend, 131072, BPF_F_NO_PREALLOC);

/*
 * Written by the programs. `connections` has the confirmed connections, and `reserved_openings` those unconfirmed ones
 * that are within their network's share. The rest are in `spare_openings`, so a SYN flood churns only that. It is an
 * array, which takes an entry at a fraction of an LRU map's cost, and is mappable so that the kernel
 * aligns its buckets with cache lines. `pieces` is for fragment tracking, and share.h
 * explains `reserved_pieces`.
 */
TABLE(spare_openings, ARRAY, __u32, struct spare_bucket, 32769, BPF_F_MMAPABLE);
TABLE(reserved_openings, LRU_HASH, struct connection_key, struct connection, 8192, 0);
TABLE(connections, HASH, struct connection_key, struct connection, 524288, BPF_F_NO_PREALLOC);
TABLE(pieces, LRU_HASH, struct lb_fragment_key, struct lb_fragment, 8192, 0);
TABLE(reserved_pieces, LRU_HASH, struct lb_fragment_key, struct lb_fragment, 2048, 0);
