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

enum request_kind {
	/* A guest's DHCP request or router solicitation. */
	FROM_GUEST,
	/* A DHCP server's reply to a request that the agent has relayed. */
	FROM_SERVER,
	/* A migrated VM has begun to run. The request has no frame, and the port's index in place of a NIC. */
	ARRIVAL,
	/* A guest uses a shared address. A `struct claim` takes the place of the frame. */
	CLAIM
};

/* Something for the agent to act on. In the queue, `length` bytes of a frame follow it. */
struct request {
	__u64 nic;
	__u32 length;
	/* An `enum request_kind`. */
	__u32 kind;
};

/* What a guest has said of a shared address, in ARP or neighbour discovery. */
struct claim {
	/* In nanoseconds since boot. */
	__u64 time;
	struct ip address;
	struct mac mac;
	/* Whether it has announced the address. Otherwise it has only asked from it, or probed it. */
	__u16 is_announced;
};

/* The bytes of the queue that a usual request takes, with the kernel's header. One with a longer frame takes several. */
#define REQUEST_SLOT 512
#define SLOTS_OF_LONG_REQUEST 3
