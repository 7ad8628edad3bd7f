/* SPDX-License-Identifier: MIT OR GPL-2.0-only */
/*
 * The IPsec checks for encrypted subnets. Each credential has a number, its IPsec ID, which is carried in a packet
 * mark. The kernel routes a tunnel packet with that mark into IPsec, and gives the same mark to the packets that it
 * decrypts.
 */
#pragma once
#include <linux/pkt_cls.h>

#include "counters.h"
#include "pkt_meta.h"

static __always_inline bool has_ipsec_mark(const struct __sk_buff *skb)
{
	return (skb->mark & IPSEC_MARK_MASK) == IPSEC_MARK;
}

/* Whether a packet from the tunnel may enter a subnet with this IPsec ID. Any packet may enter one with ID 0. */
static __always_inline bool matches_ipsec_mark(const struct __sk_buff *skb, __u32 ipsec_id)
{
	return !ipsec_id || skb->mark == (IPSEC_MARK | ipsec_id);
}

/*
 * Whether a packet from the tunnel may enter a NIC. The subnet of its destination address counts too, since a NIC
 * accepts packets for any of its addresses through any of its subnets.
 */
static __always_inline bool passes_ipsec_check(struct __sk_buff *skb, struct pkt_meta *meta, const struct fdb_entry *fdb)
{
	struct address *address = find_address(fdb->nic, &meta->packet.ip.destination);

	if (matches_ipsec_mark(skb, fdb->seal ?: address ? address->seal : 0))
		return true;

	/* A MUX may send unencrypted packets for a VIP, since they reached the MUX unencrypted too. */
	return meta->packet.is_from_mux && (!address || address->nat == FLOATING);
}

/*
 * The uplink's egress. It drops packets that should have been encrypted. Encryption removes the IPsec mark, so a packet
 * that still has it has bypassed IPsec.
 */
SEC("classifier")
int to_uplink(struct __sk_buff *skb)
{
	if (!has_ipsec_mark(skb))
		return TC_ACT_UNSPEC;
	count_unparsed(NODE, OUT, skb->len, DROP_NOT_ENCRYPTED);
	return TC_ACT_SHOT;
}
