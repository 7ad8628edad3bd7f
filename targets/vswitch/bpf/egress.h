/* SPDX-License-Identifier: MIT OR GPL-2.0-only */
/* The stages that every packet from a guest meets, in a virtual network or on a VLAN. */
#pragma once
#include "dhcp.h"
#include "router.h"
#include "service_link.h"

#define PADDED_FRAME (ETH_ZLEN + ETH_FCS_LEN)

/* A packet on its way out of a local NIC. */
struct egress_ctx {
	struct packet *packet;
	const struct config *config;
	const struct port *port;
};

__noinline int send_back(struct __sk_buff *skb, __u64 nic)
{
	struct traffic *traffic = traffic_of(nic, IN);

	if (traffic) {
		traffic->packets++;
		traffic->bytes += skb->len;
	}
	return send_to_port(skb, skb->ifindex);
}

/* Ends the journey with a reason to drop, or with what a service made of the packet. */
static __always_inline int end_egress(struct __sk_buff *skb, const struct egress_ctx *ctx, int outcome)
{
	if (outcome == ANSWERED_IN_PLACE)
		return send_back(skb, ctx->port->nic);
	if (outcome == CONSUMED)
		return TC_ACT_STOLEN;
	count_drop(ctx->port->nic, OUT, ctx->packet, outcome);
	return TC_ACT_SHOT;
}

/* Meters and limits go by the IP header, while the kernel sends and cuts up the whole frame. */
static __always_inline bool has_trailer(struct __sk_buff *skb, const struct packet *packet)
{
	return skb->len > packet->ip.end && (skb->len > PADDED_FRAME || skb->gso_size);
}

/* Finds the port, counts the packet, and checks its sender's MAC. Returns false if it ends here. */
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
	/* A NIC that changes its kind of network has its table before its program. */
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

/* The entry by which a NIC may send from an address that is not its own. It never speaks for a router or a node. */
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

static __always_inline struct address *own_or_wildcard(struct address *own, __u64 nic, const struct ip *address)
{
	if (own && !(own->flags & WILDCARD))
		return own;
	own = find_wildcard(nic, address);
	return own && may_send_from(own, address) ? own : NULL;
}

/* What judges a packet from `address`, if the NIC may use that. */
static __always_inline struct address *find_source(__u64 nic, const struct ip *address)
{
	return own_or_wildcard(find_address(nic, address), nic, address);
}

/* The same for the packet in hand. */
static __always_inline struct address *source_of(const struct egress_ctx *ctx)
{
	const struct ip *from = &ctx->packet->ip.source;

	return own_or_wildcard(cached_source(set_address_key(pkt_meta_of(ctx->packet), ctx->port->nic, from)), ctx->port->nic, from);
}

static __always_inline bool exceeds_storm_limit(const struct egress_ctx *ctx)
{
	return ctx->port->storm_limit && !within_rate(ctx->port->nic, RATE_BROADCAST, ctx->port->storm_limit, ctx->packet->segments);
}

/* Whether a packet is for a NIC of this host, and so needs no share of the uplink. */
__noinline int is_for_local_nic(const struct packet *packet, const struct address *source)
{
	struct config *config = get_config();

	if (!packet || !source || !config || source->routes)
		return false;

	struct endpoint *next = same_mac(&packet->ethernet.destination, &config->router) ?
					find_endpoint(source->network, &packet->ip.destination) : NULL;
	struct fdb_entry *fdb = next ? fdb_lookup(next->vni, &next->mac) : fdb_lookup(source->vni, &packet->ethernet.destination);

	/* A NAT session leads outside whatever the MAC. */
	return fdb && fdb->nic && (!source->nat || find_address(fdb->nic, &packet->ip.destination));
}

/* `source` is NULL for what is about the link itself. */
static __always_inline bool needs_shaping(struct __sk_buff *skb, const struct egress_ctx *ctx, const struct address *source)
{
	return ctx->port->class && skb->mark != MARK_SHAPED && ctx->config->shaper_ifindex &&
	       (ctx->port->flags & HAS_MAXIMUM || !is_for_local_nic(ctx->packet, source));
}

/* The packet waits in its NIC's queue, and then begins its journey again. */
static __always_inline int send_to_shaper(struct __sk_buff *skb, const struct egress_ctx *ctx)
{
	skb->priority = ctx->port->class;
	skb->mark = skb->ifindex;
	return bpf_redirect(ctx->config->shaper_ifindex, 0);
}

/* The ingress of the shaper's far end. */
SEC("classifier")
int from_shaper(struct __sk_buff *skb)
{
	__u32 ifindex = skb->mark;

	skb->mark = MARK_SHAPED;
	return bpf_map_lookup_elem(&ports, &ifindex) ? bpf_redirect(ifindex, BPF_F_INGRESS) : TC_ACT_SHOT;
}

static __always_inline int send_to_service(struct __sk_buff *skb, const struct egress_ctx *ctx, const struct address *source)
{
	enum drop drop = address_to_service(skb, &ctx->packet->ip, source->alias);

	return drop ? end_egress(skb, ctx, drop) : bpf_redirect_peer(ctx->config->service_ifindex, 0);
}

/* Sends a translated packet straight to the underlay's next hop. */
static __always_inline int send_outside(struct __sk_buff *skb, const struct egress_ctx *ctx)
{
	enum drop drop = forward_hop(skb, ctx->packet, &ctx->config->router, &ctx->config->uplink);

	if (drop)
		return end_egress(skb, ctx, drop);
	skb->mark = 0;
	/* When this host is the client, there is no next hop. */
	if (is_this_host(ctx->config, &ctx->packet->ip.destination))
		return bpf_redirect(ctx->config->uplink_ifindex, BPF_F_INGRESS);
	return bpf_redirect_neigh(ctx->config->uplink_ifindex, NULL, 0, 0);
}
