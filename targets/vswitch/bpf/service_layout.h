/* SPDX-License-Identifier: MIT OR GPL-2.0-only */
/* The aliases on the service link, and the requests that are queued for the agent. */
#pragma once
#include "bpf/include/types.h"

/* The service link, which leads to the service namespace, has the prefixes 10.0.0.0/16 and fd00::/112. */
#define SERVICE_PREFIX4 0x0a000000
#define SERVICE_PREFIX6 0xfd000000
#define SERVICE_HOST 1
#define MAX_ALIAS 0xffff

/* The guest address that an alias on the service link stands for. Its key is the alias's host number. */
struct alias {
	struct ip ip;
	struct ip router;
	__u32 vni;
	struct mac mac;
	__u16 unused;
};

#define MAX_REQUEST 1520
/* The length of a request that reports a migrated VM. No frame is so short. */
#define ARRIVAL 1

/* A DHCP request or a router solicitation for the agent to answer, as a whole frame. */
struct request {
	__u64 nic;
	__u64 length;
	__u8 frame[MAX_REQUEST];
};
