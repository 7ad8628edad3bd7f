/* SPDX-License-Identifier: MIT OR GPL-2.0-only */
/* The addresses in every program's maps. */
#pragma once
#include <linux/types.h>

/* In network order. IPv4 is held as ::ffff:a.b.c.d. */
struct ip {
	__u32 word[4];
};

struct mac {
	__u16 word[3];
};
