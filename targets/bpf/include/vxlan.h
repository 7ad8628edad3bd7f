/* SPDX-License-Identifier: MIT OR GPL-2.0-only */
/* VXLAN by the kernel's device, which writes the headers from the metadata that is set here. */
#pragma once
#include "address.h"

#define TUNNEL_TTL 64

/* Addresses the packet to `host`, from the source of its family. Returns 0 if it did. */
static __always_inline long set_tunnel(struct __sk_buff *skb, const struct ip *host, __u32 vni,
				       const struct ip *source4, const struct ip *source6)
{
	struct bpf_tunnel_key key = { .tunnel_id = vni, .tunnel_ttl = TUNNEL_TTL };
	__u64 flags = 0;

	if (is_ipv4(host)) {
		key.remote_ipv4 = bpf_ntohl(host->word[3]);
		key.local_ipv4 = bpf_ntohl(source4->word[3]);
	} else {
		__builtin_memcpy(key.remote_ipv6, host, sizeof(*host));
		__builtin_memcpy(key.local_ipv6, source6, sizeof(*host));
		flags = BPF_F_TUNINFO_IPV6;
	}
	/* A mark would steer the outer packet through the host's routing rules. */
	skb->mark = 0;
	return bpf_skb_set_tunnel_key(skb, &key, sizeof(key), flags);
}
