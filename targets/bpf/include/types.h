/* SPDX-License-Identifier: MIT OR GPL-2.0-only */
/* The address types that all maps use. */
#pragma once
#include <linux/types.h>

/* An IPv4 or IPv6 address in network byte order. IPv4 is held as ::ffff:a.b.c.d. */
struct ip {
	__u32 word[4];
};

struct mac {
	__u16 word[3];
};
