/* SPDX-License-Identifier: MIT OR GPL-2.0-only */
/*
 * IPv6 link-local addresses that guests choose themselves (RFC 7217). The goal knows only the one that a NIC's MAC
 * gives. A guest may use any other that has no owner, under the same policy, and its neighbours find it by neighbour
 * discovery as on a plain switch.
 */
#pragma once
#include "neighbour.h"

/* A flag on the segment in a key of `sightings`: the key's MAC is the end of a router's link-local address. */
#define ROUTER_SIGHTING 0x80000000
/* The longest lifetime that a router may advertise (RFC 4861, 6.2.1). */
#define ROUTER_SECONDS 9000
/* The longest body of a solicitation or an advertisement: its target, a link-layer address and a nonce. */
#define MAX_DISCOVERY_BODY 32

/* The link-local address that a MAC gives (RFC 4291, appendix A). */
static __always_inline struct ip link_local_of(const struct mac *mac)
{
	__u32 first = bpf_ntohs(mac->word[0]) ^ 0x0200, middle = bpf_ntohs(mac->word[1]), last = bpf_ntohs(mac->word[2]);

	return (struct ip){ { bpf_htonl(0xfe800000), 0, bpf_htonl(first << 16 | middle | 0xff), bpf_htonl(0xfe000000 | (middle & 0xff) << 16 | last) } };
}

static __always_inline struct fdb_key router_sighting(__u32 segment, const struct ip *ip)
{
	return (struct fdb_key){ .vni = segment | ROUTER_SIGHTING, .mac = { { ip->word[2], ip->word[3], ip->word[3] >> 16 } } };
}

/* Remembers the source of a router advertisement that a NIC on a VLAN receives, so that no guest can take it. */
__noinline int note_router(void)
{
	struct pkt_meta *meta = get_pkt_meta();
	__u32 ifindex = meta ? meta->receiver.ifindex : 0;
	struct port *port = bpf_map_lookup_elem(&ports, &ifindex);

	if (!meta || !port)
		return 0;

	struct fdb_key key = router_sighting(port->segment, &meta->packet.ip.source);
	struct learned_mac router = { .expires = meta->time + ROUTER_SECONDS };

	LRU_UPDATE(sightings, &key, &router, port->network, SHARED_SIGHTINGS);
	return 0;
}

/*
 * Whether a link-local address on a VLAN may be another machine's. The goal does not list those, so this takes in the
 * ones that a MAC gives, the low ones that operators give to routers, and those of routers that have advertised.
 */
static __always_inline bool may_be_taken(__u32 segment, const struct ip *ip)
{
	struct fdb_key key = router_sighting(segment, ip);
	struct learned_mac *router = LRU_LOOKUP(sightings, &key);
	bool is_eui64 = (bpf_ntohl(ip->word[2]) & 0xff) == 0xff && bpf_ntohl(ip->word[3]) >> 24 == 0xfe;

	return is_eui64 || !ip->word[2] || (router && router->expires > now());
}

/* Whether the guest at the current packet's port may use an address as a link-local one of its own choice. */
__noinline int may_choose(const struct ip *address)
{
	struct pkt_meta *meta = get_pkt_meta();

	if (!meta || !address || !is_link_local(address))
		return false;
	if (meta->port.segment)
		return meta->port.flags & SERVES_DHCP || !may_be_taken(meta->port.segment, address);
	/* The receiver's ACLs know the sender by its MAC. */
	return same_mac(&meta->packet.ethernet.source, &meta->port.mac) && !find_endpoint(meta->port.network, address);
}

/* The policy for a NIC's chosen link-local addresses, or NULL if it has no IPv6. */
static __noinline struct address *find_link_local(__u64 nic, const struct mac *mac)
{
	struct address_key key = { .nic = nic, .ip = link_local_of(mac) };

	return bpf_map_lookup_elem(&addresses, &key);
}

/*
 * Replaces a NIC's link-local address with its configured one. ACLs and routes name the configured address, and a guest
 * must not get around them by using another. The NIC of a chosen address is the one with the frame's `mac`.
 */
__noinline int resolve_link_local(__u64 network, struct ip *ip, const struct mac *mac)
{
	if (!ip || !mac)
		return 0;

	struct endpoint_key key = { .network = network, .ip = *ip };
	struct endpoint *endpoint = bpf_map_lookup_elem(&endpoints, &key);

	key.ip = link_local_of(mac);
	if (endpoint || (endpoint = bpf_map_lookup_elem(&endpoints, &key)))
		*ip = endpoint->judged_as;
	return 0;
}

/* Whether the packet is neighbour discovery for a chosen address. Only the guests can answer that, so it is forwarded. */
__noinline int is_guests_discovery(struct __sk_buff *skb, __u64 network)
{
	struct pkt_meta *meta = get_pkt_meta();

	if (!meta)
		return false;

	const struct datagram *ip = &meta->packet.ip;
	struct endpoint_key target = { .network = network };

	return ip->is_ipv6 && is_icmp(ip) && (ip->icmp_type == NEIGHBOUR_SOLICITATION || ip->icmp_type == NEIGHBOUR_ADVERTISEMENT) &&
	       ip->ttl == ND_TTL && ip->transport == ETH_HLEN + sizeof(struct ipv6hdr) && ip->end - ip->payload <= MAX_DISCOVERY_BODY &&
	       !bpf_skb_load_bytes(skb, ip->payload, &target.ip, sizeof(target.ip)) && is_link_local(&target.ip) &&
	       !bpf_map_lookup_elem(&endpoints, &target);
}
