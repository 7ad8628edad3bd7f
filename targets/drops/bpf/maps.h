/* SPDX-License-Identifier: MIT OR GPL-2.0-only */
/* The drop monitor's maps. They are not pinned. */
#pragma once
#include "bpf/include/table.h"
#include "layout.h"

TABLE(watches, ARRAY, __u32, struct watch, 1, 0);
RING(reports, struct dropped, 131072);
