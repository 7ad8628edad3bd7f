/* SPDX-License-Identifier: MIT OR GPL-2.0-only */
/* The way to other hosts, and from them and the MUXes. */
#pragma once
#include "bpf/include/vxlan.h"
#include "maps.h"

/* Addresses the packet to `host`. */
__noinline int encapsulate(struct __sk_buff *skb, const struct ip *host, __u32 vni)
{
	struct config *config = get_config();

	if (!host || !config || !config->tunnel_ifindex || set_tunnel(skb, host, vni, &config->source4, &config->source6))
		return DROP_KERNEL_ERROR;
	return PASS;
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
