/* SPDX-License-Identifier: MIT OR GPL-2.0-only */
/*
 * Encrypted subnets. A seal is the number of a credential. The kernel routes a tunnel packet that has its mark into
 * IPsec, and gives that mark to what it has decrypted.
 */
#pragma once
#include <linux/pkt_cls.h>

#include "counters.h"

static __always_inline bool has_ipsec_mark(const struct __sk_buff *skb)
{
	return (skb->mark & IPSEC_MARK_MASK) == IPSEC_MARK;
}

/* Whether a packet from the tunnel may enter a subnet with this seal, or with none. */
static __always_inline bool matches_ipsec_mark(const struct __sk_buff *skb, __u32 ipsec_id)
{
	return !ipsec_id || skb->mark == (IPSEC_MARK | ipsec_id);
}

/* The same for one NIC, which takes packets for any of its addresses through any of its subnets. */
__noinline int passes_ipsec_check(struct __sk_buff *skb, const struct ip *sender, const struct ip *destination, const struct fdb_entry *fdb)
{
	if (!sender || !destination || !fdb)
		return false;

	struct address *address = find_address(fdb->nic, destination);

	if (matches_ipsec_mark(skb, fdb->seal ?: address ? address->seal : 0))
		return true;

	/* What a MUX brings is for a VIP, and was in clear on its way there. */
	__u32 *kind = cached_node(sender);

	return kind && *kind == MUX_NODE && (!address || address->nat == FLOATING);
}

static __always_inline __u32 tenant_mtu(const struct config *config, const struct address *source)
{
	return source->flags & MAY_BE_ENCRYPTED ? config->mtu - IPSEC_OVERHEAD : config->mtu;
}

/* The uplink's egress. Encryption takes the mark off, so a packet that still has it was routed past IPsec. */
SEC("classifier")
int to_uplink(struct __sk_buff *skb)
{
	if (!has_ipsec_mark(skb))
		return TC_ACT_UNSPEC;
	count(NODE, OUT, skb->len, &(struct packet){ .segments = 1 }, DROP_NOT_ENCRYPTED);
	return TC_ACT_SHOT;
}
