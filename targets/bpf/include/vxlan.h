/* SPDX-License-Identifier: MIT OR GPL-2.0-only */
/* VXLAN encapsulation by the kernel's `external` device, which builds the headers from a packet's tunnel metadata. */
#pragma once
#include "address.h"

#define TUNNEL_TTL 64

/* Sets the tunnel metadata for the VTEP `host`, with the source address of its family. Returns 0 on success. */
static __always_inline long set_tunnel(struct __sk_buff *skb, const struct ip *host, __u32 vni, __u8 tos,
				       const struct ip *source4, const struct ip *source6)
{
	struct bpf_tunnel_key key = { .tunnel_id = vni, .tunnel_tos = tos, .tunnel_ttl = TUNNEL_TTL };
	__u64 flags = 0;

	if (is_ipv4(host)) {
		key.remote_ipv4 = bpf_ntohl(host->word[3]);
		key.local_ipv4 = bpf_ntohl(source4->word[3]);
	} else {
		__builtin_memcpy(key.remote_ipv6, host, sizeof(*host));
		__builtin_memcpy(key.local_ipv6, source6, sizeof(*host));
		flags = BPF_F_TUNINFO_IPV6;
	}
	/* The mark is cleared, or the host's policy routing would apply it to the outer packet. */
	skb->mark = 0;
	return bpf_skb_set_tunnel_key(skb, &key, sizeof(key), flags);
}

/* Whether a packet at the device's egress has come from `set_tunnel`, and not by one of the host's routes. */
static __always_inline bool has_tunnel_metadata(struct __sk_buff *skb)
{
	struct bpf_tunnel_key key;

	return !bpf_skb_get_tunnel_key(skb, &key, sizeof(key), 0) || !bpf_skb_get_tunnel_key(skb, &key, sizeof(key), BPF_F_TUNINFO_IPV6);
}
