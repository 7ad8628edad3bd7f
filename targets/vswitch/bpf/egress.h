/* SPDX-License-Identifier: MIT OR GPL-2.0-only */
/* The egress stages that virtual networks and VLANs share: anti-spoofing, storm control, shaping and the ways out. */
#pragma once
#include "dhcp.h"
#include "router.h"
#include "service_link.h"

/* The longest frame that may have padding after its IP packet. */
#define PADDED_FRAME (ETH_ZLEN + ETH_FCS_LEN)

/* The context of a packet that a local NIC has sent. */
struct egress_ctx {
	struct packet *packet;
	const struct config *config;
	const struct port *port;
};

/* Sends a reply back out of the port that the packet came from, and counts it. */
__noinline int send_back(struct __sk_buff *skb, __u64 nic)
{
	struct traffic *traffic = traffic_of(nic, IN);

	if (traffic) {
		traffic->packets++;
		traffic->bytes += skb->len;
	}
	return send_to_port(skb, skb->ifindex);
}

/* Ends a packet's egress, and returns the tc action. `outcome` is a reason to drop or an `enum outcome`. */
static __always_inline int end_egress(struct __sk_buff *skb, const struct egress_ctx *ctx, int outcome)
{
	if (outcome == ANSWERED_IN_PLACE)
		return send_back(skb, ctx->port->nic);
	if (outcome == CONSUMED)
		return TC_ACT_STOLEN;
	count_drop(ctx->port->nic, OUT, ctx->packet, outcome);
	return TC_ACT_SHOT;
}

/*
 * Whether a frame has bytes after its IP packet, other than padding. Meters and MTU checks use the IP length, but the
 * kernel sends and segments the whole frame, so a trailer would get past them.
 */
static __always_inline bool has_trailer(struct __sk_buff *skb, const struct packet *packet)
{
	return skb->len > packet->ip.end && (skb->len > PADDED_FRAME || skb->gso_size);
}

/*
 * Starts a packet's egress: parses and counts it, finds its port and checks its source MAC. Returns false to drop it.
 */
static __always_inline bool begin_egress(struct __sk_buff *skb, struct egress_ctx *ctx, bool is_on_vlan)
{
	if (!(ctx->packet = new_packet()) || !(ctx->config = get_config()))
		return false;

	const struct mac *from = &ctx->packet->ethernet.source;
	__u32 ifindex = skb->ifindex;
	int drop = parse_packet(skb, ctx->packet);

	if (!(ctx->port = cached_port(&ifindex))) {
		count(NODE, OUT, skb->len, ctx->packet, DROP_PORT_BLOCKED);
		return false;
	}
	if (skb->mark != MARK_SHAPED)
		count_packet(traffic_of(ctx->port->nic, OUT), skb->len, ctx->packet);
	/* When a NIC moves between a virtual network and a VLAN, its entry changes before its program does. */
	if (ctx->port->flags & BLOCKED || is_on_vlan != !!ctx->port->segment)
		drop = DROP_PORT_BLOCKED;
	else if (!drop && has_trailer(skb, ctx->packet))
		drop = DROP_MALFORMED;
	else if (!drop && !same_mac(from, &ctx->port->mac) &&
		 (!(ctx->port->flags & ANY_MAC) || is_multicast_mac(from) || same_mac(from, &ctx->config->mirror) ||
		  same_mac(from, &ctx->config->uplink)))
		drop = DROP_SOURCE_MAC;
	if (drop)
		count_drop(ctx->port->nic, OUT, ctx->packet, drop);
	return !drop;
}

/*
 * Whether a NIC's wildcard entry, `any`, lets it send from `address`. No NIC may send from a router's or a node's
 * address.
 */
__noinline int may_send_from(const struct address *any, const struct ip *address)
{
	struct config *config = get_config();

	if (!any || !address || !config || is_multicast(address))
		return false;

	struct ip ip = *address;

	if (any->flags & UNMANAGED)
		return !is_this_host(config, &ip) && !bpf_map_lookup_elem(&nodes, &ip);

	struct endpoint *endpoint = find_endpoint(any->network, address);

	return !is_unroutable(address) && !(endpoint && endpoint->role == ROUTER);
}

/* Returns `own` if it is one of the NIC's own addresses, and otherwise its wildcard entry if that covers `address`. */
static __always_inline struct address *own_or_wildcard(struct address *own, __u64 nic, const struct ip *address)
{
	if (own && !(own->flags & WILDCARD))
		return own;
	own = find_wildcard(nic, address);
	return own && may_send_from(own, address) ? own : NULL;
}

/* The source check: the entry whose policy applies to packets from `address`, or NULL if the NIC may not use it. */
static __always_inline struct address *find_source(__u64 nic, const struct ip *address)
{
	return own_or_wildcard(find_address(nic, address), nic, address);
}

/* `find_source` for the current packet, through the lookup cache. */
static __always_inline struct address *source_of(const struct egress_ctx *ctx)
{
	const struct ip *from = &ctx->packet->ip.source;

	return own_or_wildcard(cached_source(set_address_key(pkt_meta_of(ctx->packet), ctx->port->nic, from)), ctx->port->nic, from);
}

static __always_inline bool exceeds_storm_limit(const struct egress_ctx *ctx)
{
	return ctx->port->storm_limit && !within_rate(ctx->port->nic, RATE_BROADCAST, ctx->port->storm_limit, ctx->packet->segments);
}

/* Whether a packet is for a NIC on this host, and so uses none of the uplink's bandwidth. */
__noinline int is_for_local_nic(const struct packet *packet, const struct address *source)
{
	struct config *config = get_config();

	if (!packet || !source || !config || source->routes)
		return false;

	struct endpoint *next = same_mac(&packet->ethernet.destination, &config->router) ?
					find_endpoint(source->network, &packet->ip.destination) : NULL;
	struct fdb_entry *fdb = next ? fdb_lookup(next->vni, &next->mac) : fdb_lookup(source->vni, &packet->ethernet.destination);

	/* A reply of a NAT session leaves by the uplink, whatever its destination MAC. */
	return fdb && fdb->nic && (!source->nat || find_address(fdb->nic, &packet->ip.destination));
}

/* Whether a packet must go through the shaper first. `source` is NULL for link-local control traffic. */
static __always_inline bool needs_shaping(struct __sk_buff *skb, const struct egress_ctx *ctx, const struct address *source)
{
	return ctx->port->class && skb->mark != MARK_SHAPED && ctx->config->shaper_ifindex &&
	       (ctx->port->flags & HAS_MAXIMUM || !is_for_local_nic(ctx->packet, source));
}

/* Queues a packet in its NIC's class at the shaper. Afterwards `from_shaper` starts its egress again. */
static __always_inline int send_to_shaper(struct __sk_buff *skb, const struct egress_ctx *ctx)
{
	skb->priority = ctx->port->class;
	skb->mark = skb->ifindex;
	return bpf_redirect(ctx->config->shaper_ifindex, 0);
}

/* The ingress of the shaper's far end. It returns a shaped packet to its port, whose index is in the mark. */
SEC("classifier")
int from_shaper(struct __sk_buff *skb)
{
	__u32 ifindex = skb->mark;

	skb->mark = MARK_SHAPED;
	return bpf_map_lookup_elem(&ports, &ifindex) ? bpf_redirect(ifindex, BPF_F_INGRESS) : TC_ACT_SHOT;
}

/* Sends a packet to the service namespace. */
static __always_inline int send_to_service(struct __sk_buff *skb, const struct egress_ctx *ctx, const struct address *source)
{
	enum drop drop = address_to_service(skb, &ctx->packet->ip, source->alias);

	return drop ? end_egress(skb, ctx, drop) : bpf_redirect_peer(ctx->config->service_ifindex, 0);
}

/* Sends a packet out of the uplink after NAT, without encapsulation (DSR and SNAT). */
static __always_inline int send_outside(struct __sk_buff *skb, const struct egress_ctx *ctx)
{
	enum drop drop = forward_hop(skb, ctx->packet, &ctx->config->router, &ctx->config->uplink);

	if (drop)
		return end_egress(skb, ctx, drop);
	skb->mark = 0;
	/* A packet for this host itself has no next hop, and enters the host's stack. */
	if (is_this_host(ctx->config, &ctx->packet->ip.destination))
		return bpf_redirect(ctx->config->uplink_ifindex, BPF_F_INGRESS);
	return bpf_redirect_neigh(ctx->config->uplink_ifindex, NULL, 0, 0);
}
