/* SPDX-License-Identifier: MIT OR GPL-2.0-only */
/* The keys and values of the announcer's map. The Rust type is generated from this file. */
#pragma once
#include "bpf/include/types.h"

struct announcement_key {
	struct ip address;
};

/* Where an address is answered for. */
struct announcement {
	__u32 ifindex;
	struct mac mac;
	/* Set when another machine has announced the address since. It is then no longer answered for. */
	__u16 has_yielded;
};
