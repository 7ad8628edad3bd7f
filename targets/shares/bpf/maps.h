/* SPDX-License-Identifier: MIT OR GPL-2.0-only */
/* The pinned map of each network's share of the tables. */
#pragma once
#include "bpf/include/table.h"
#include "layout.h"

/* The key is a network, or 0 for the node's totals. The agent sets the limits, and the programs count. */
TABLE(shares, HASH, __u64, struct shares, 32768, BPF_F_NO_PREALLOC);
