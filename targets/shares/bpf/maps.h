/* SPDX-License-Identifier: MIT OR GPL-2.0-only */
/* The pinned map of the shares. */
#pragma once
#include "bpf/include/table.h"
#include "layout.h"

/* By network, with the node's totals under 0. The agent sets the limits, and the programs count. */
TABLE(shares, HASH, __u64, struct shares, 32768, BPF_F_NO_PREALLOC);
