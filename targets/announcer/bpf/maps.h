/* SPDX-License-Identifier: MIT OR GPL-2.0-only */
/* The announcer's pinned map. */
#pragma once
#include "bpf/include/table.h"
#include "layout.h"

TABLE(announcements, HASH, struct announcement_key, struct announcement, 32768, BPF_F_NO_PREALLOC);
