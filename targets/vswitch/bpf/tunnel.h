/* SPDX-License-Identifier: MIT OR GPL-2.0-only */
/* VXLAN: the kernel's device writes the headers from the metadata that is set here. */
#pragma once
#include "address.h"

#define TUNNEL_TTL 64

/* Addresses the packet to `host`. */
__noinline int encapsulate(struct __sk_buff *skb, const struct ip *host, __u32 vni)
{
	struct bpf_tunnel_key key = { .tunnel_id = vni, .tunnel_ttl = TUNNEL_TTL };
	struct config *config = get_config();
	__u64 flags = 0;

	if (!host || !config || !config->tunnel_ifindex)
		return DROP_KERNEL_ERROR;
	if (is_ipv4(host)) {
		key.remote_ipv4 = bpf_ntohl(host->word[3]);
		key.local_ipv4 = bpf_ntohl(config->source4.word[3]);
	} else {
		__builtin_memcpy(key.remote_ipv6, host, sizeof(*host));
		__builtin_memcpy(key.local_ipv6, &config->source6, sizeof(*host));
		flags = BPF_F_TUNINFO_IPV6;
	}
	/* A mark would steer the outer packet through the host's routing rules. */
	skb->mark = 0;
	return bpf_skb_set_tunnel_key(skb, &key, sizeof(key), flags) ? DROP_KERNEL_ERROR : PASS;
}

/* The VNI of a packet from the tunnel, and its sender. It is 0 unless that is a node of the fabric. */
__noinline int decapsulate(struct __sk_buff *skb, struct ip *host)
{
	struct bpf_tunnel_key key = {};

	if (!host)
		return 0;
	if (!bpf_skb_get_tunnel_key(skb, &key, sizeof(key), 0))
		*host = mapped(bpf_htonl(key.remote_ipv4));
	else if (!bpf_skb_get_tunnel_key(skb, &key, sizeof(key), BPF_F_TUNINFO_IPV6))
		__builtin_memcpy(host, key.remote_ipv6, sizeof(*host));
	else
		return 0;

	/* Linux 6.1 takes a key only from the stack or from a map. */
	struct ip node = *host;

	return bpf_map_lookup_elem(&nodes, &node) ? key.tunnel_id : 0;
}
