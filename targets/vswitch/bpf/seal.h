/* SPDX-License-Identifier: MIT OR GPL-2.0-only */
/*
 * Encrypted subnets. A seal is the number of a credential. The kernel routes a tunnel packet that has its mark into
 * IPsec, and gives that mark to what it has decrypted.
 */
#pragma once
#include <linux/pkt_cls.h>

#include "count.h"

static __always_inline bool has_seal_mark(const struct __sk_buff *skb)
{
	return (skb->mark & SEAL_MASK) == SEAL_MARK;
}

/* Whether a packet from the tunnel may enter a subnet with this seal, or with none. */
static __always_inline bool bears_seal(const struct __sk_buff *skb, __u32 seal)
{
	return !seal || skb->mark == (SEAL_MARK | seal);
}

/* The same for one NIC, which takes packets for any of its addresses through any of its subnets. */
__noinline int may_enter(struct __sk_buff *skb, const struct ip *sender, const struct ip *destination, const struct station *station)
{
	if (!sender || !destination || !station)
		return false;

	struct address *address = find_address(station->nic, destination);

	if (bears_seal(skb, station->seal ?: address ? address->seal : 0))
		return true;

	/* What a MUX brings is for a VIP, and was in clear on its way there. */
	__u32 *kind = sending_node(sender);

	return kind && *kind == MUX_NODE && (!address || address->nat == FLOATING);
}

static __always_inline __u32 tenant_mtu(const struct config *config, const struct address *source)
{
	return source->flags & MEETS_SEALS ? config->mtu - SEAL_OVERHEAD : config->mtu;
}

/* The uplink's egress. Encryption takes the mark off, so a packet that still has it was routed past IPsec. */
SEC("classifier")
int to_uplink(struct __sk_buff *skb)
{
	if (!has_seal_mark(skb))
		return TC_ACT_UNSPEC;
	count(NODE, OUT, skb->len, &(struct packet){ .segments = 1 }, DROP_NOT_ENCRYPTED);
	return TC_ACT_SHOT;
}
