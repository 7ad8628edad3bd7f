/* SPDX-License-Identifier: MIT OR GPL-2.0-only */
/* Holds the fragments that reach a VIP before their datagram's first. XDP admits them, and tc holds them. */
#pragma once
#include "counters.h"

/* What the MUX keeps with a fragment that it holds. */
struct held_context {
	struct datagram ip;
};

#define MARK_RELEASED 0xd9000000
#include "bpf/include/held_fragments.h"

/* The slots that VIPs with no known network may fill together in a tick. */
#define SLOTS_WITHOUT_NETWORK 64

struct {
	__u32 tick;
	__u32 used;
} without_network;

static __always_inline void count_lost(const struct held_context *context, __u32 length)
{
	count_drop(&context->ip, DROP_LONE_FRAGMENT);
}

/* Whether an early fragment may be held. A VIP's `network` is 0 until it has sent a packet to a back end. */
static __always_inline bool admits_early_fragment(__u64 network, __u32 length, __u32 tick)
{
	if (network)
		return may_hold(network, length);
	if (without_network.tick != tick) {
		without_network.tick = tick;
		without_network.used = 0;
	}
	return (without_network.used += slots_for(length)) <= SLOTS_WITHOUT_NETWORK;
}

/* Counts the held fragments whose time is up. It is never attached. The agent test-runs it. */
SEC("classifier")
int expire_held(struct __sk_buff *skb)
{
	return expire_held_fragments();
}
