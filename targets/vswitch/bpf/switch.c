// SPDX-License-Identifier: MIT OR GPL-2.0-only
/*
 * The host switch's entry points. No packet from a guest reaches the host's own stack, except the replies to what the
 * host has sent to a VIP.
 */
#include "flow_import.h"
#include "internal_lb.h"
#include "meter.h"
#include "routes.h"
#include "vlan.h"

char LICENSE[] SEC("license") = "Dual MIT/GPL";

_Static_assert(DROP_REASONS <= DROP_SLOTS, "each reason has a counter");
/* `parse_packet`'s errors are used as reasons to drop. */
_Static_assert((int)DROP_MALFORMED == MALFORMED && (int)DROP_NOT_IP == NOT_IP, "a flaw is a reason to drop");

/* Drops a packet, and sends its sender the ICMP error for the reason. */
static __noinline int reject(struct __sk_buff *skb, const struct egress_ctx *ctx, const struct address *source, enum drop drop)
{
	count_drop(ctx->port->nic, OUT, ctx->packet, drop);
	if (!make_icmp_error(skb, ctx->packet, &ctx->config->router, &source->router, error_for(&ctx->packet->ip, drop, tenant_mtu(ctx->config, source))))
		return TC_ACT_SHOT;
	return send_back(skb, ctx->port->nic);
}

/* Whether a packet exceeds the tenants' MTU, or the uplink's if it `may_leave` through NAT. */
static __always_inline bool is_too_big(struct __sk_buff *skb, const struct egress_ctx *ctx, const struct address *source, bool may_leave)
{
	/* If Don't Fragment is clear, the kernel fragments the outer packet. It can do so only for VXLAN over IPv4. */
	if (ctx->packet->ip.may_fragment && !may_leave && ctx->config->flags & FRAGMENTS_TUNNELS)
		return false;
	return wire_length(skb, ctx->packet) > (may_leave ? ctx->config->uplink_mtu : tenant_mtu(ctx->config, source));
}

/*
 * The VNI of the packet's destination if the NIC is in that subnet too, or else 0. A NIC in two subnets may send to a
 * neighbour in one of them from its address in the other.
 */
__noinline int other_subnet(const struct packet *packet, const struct port *port)
{
	if (!packet || !port)
		return 0;

	struct endpoint *endpoint = find_endpoint(port->network, &packet->ip.destination);

	return endpoint && fdb_lookup(endpoint->vni, &port->mac) ? endpoint->vni : 0;
}

/* Handles a guest's packet that satisfies `is_link_control` or `is_dhcp`. Only a trusted server's packet gets PASS. */
__noinline int serve_port(struct __sk_buff *skb, const struct packet *packet, const struct port *port)
{
	if (!packet || !port)
		return DROP_KERNEL_ERROR;
	if (is_from_server(&packet->ip) && port->flags & SERVES_DHCP)
		return PASS;
	if (packet->ip.protocol == IPPROTO_UDP)
		return is_from_server(&packet->ip) ? DROP_DHCP_GUARD : punt_to_agent(skb, port->nic);
	if (packet->ip.icmp_type == ROUTER_SOLICITATION)
		return punt_to_agent(skb, port->nic);
	return serve_link(skb, packet, &(struct requester){ .network = port->network, .mac = port->mac });
}

/* The ingress of a port in a virtual network: the pipeline for every packet that the guest sends. */
SEC("classifier")
int from_port(struct __sk_buff *skb)
{
	struct egress_ctx ctx;
	int drop;

	if (!begin_egress(skb, &ctx, false))
		return TC_ACT_SHOT;

	struct packet *packet = ctx.packet;
	struct pkt_meta *meta = pkt_meta_of(packet);
	const struct mac *to = &packet->ethernet.destination;

	/* Control traffic, and the source address check. */
	if ((is_link_control(packet) || is_dhcp(&packet->ip)) && (drop = serve_port(skb, packet, ctx.port)))
		return end_egress(skb, &ctx, drop);

	struct address *source = source_of(&ctx);

	if (!source)
		return end_egress(skb, &ctx, DROP_SOURCE_ADDRESS);

	/* Packets for the router's own addresses: DNS, replies to health checks, and ping. */
	bool routed = same_mac(to, &ctx.config->router);

	meta->route.hop.network = ctx.port->network;
	meta->route.hop.ip = packet->ip.destination;

	struct endpoint *next = routed ? cached_endpoint(&meta->route.hop) : NULL;

	if (next && next->role == ROUTER) {
		if (asks_dns(source, &packet->ip))
			drop = may_ask_dns(source, packet) ? PASS : DROP_SERVICE_LIMIT;
		else if (answers_service(source, &packet->ip))
			drop = filter(skb, source, &packet->ip, OUT);
		else
			return end_egress(skb, &ctx, serve_router(skb, packet));
		return drop ? end_egress(skb, &ctx, drop) : send_to_service(skb, &ctx, source);
	}

	/* Shaping and ACLs. */
	if (needs_shaping(skb, &ctx, source))
		return send_to_shaper(skb, &ctx);
	if ((drop = filter(skb, source, &packet->ip, OUT)))
		return end_egress(skb, &ctx, drop);

	/* Routing. User-defined routes also apply to packets that the guest sends directly to a neighbour. */
	__u32 action = source->routes && !is_multicast_mac(to) ? route_lookup(source, ctx.port) : AS_ADDRESSED;

	meta->route.hop.network = action ? meta->route.hop.network : ctx.port->network;
	if (action == TO_PEER && !routed)
		action = AS_ADDRESSED;
	meta->route.way = action;
	if (action && action != VNET_LOCAL) {
		routed = true;
		next = action == TO_APPLIANCE || action == TO_PEER ? bpf_map_lookup_elem(&endpoints, &meta->route.hop) : NULL;
	}
	if (is_too_big(skb, &ctx, source, routed && !next && source->nat))
		return reject(skb, &ctx, source, DROP_TOO_BIG);
	mirror_packet(skb, packet, source);
	if (is_multicast_mac(to)) {
		if (source->nat == FLOATING || exceeds_storm_limit(&ctx))
			return end_egress(skb, &ctx, source->nat == FLOATING ? DROP_SOURCE_ADDRESS : DROP_STORM_LIMIT);
		meter(source, packet);
		flood(skb, source->vni, ctx.config->tunnel_ifindex);
		return TC_ACT_STOLEN;
	}
	if (routed && (is_link_local(&packet->ip.source) || is_link_local(&packet->ip.destination)))
		return reject(skb, &ctx, source, DROP_NO_ROUTE);
	if (routed && (next || source->nat) && packet->ip.ttl <= 1)
		return reject(skb, &ctx, source, DROP_TTL_EXPIRED);

	/* NAT. A reply follows its session, whatever the routes say. */
	if (source->nat) {
		drop = translate_out(skb, &packet->ip, source, routed && !next && (!action || action == TO_INTERNET));
		if (drop == TO_UPLINK) {
			meter(source, packet);
			return send_outside(skb, &ctx);
		}
		if (drop)
			return drop == DROP_NO_ROUTE ? reject(skb, &ctx, source, drop) : end_egress(skb, &ctx, drop);
		/* After hairpin NAT, the destination is the sender itself. */
		if (routed && same_ip(&packet->ip.destination, &meta->key.local))
			next = find_endpoint(ctx.port->network, &packet->ip.destination);
	}

	/* Forwarding: the internal load balancer, then the FDB. */
	if (!next && action >= BLACKHOLE)
		return end_egress(skb, &ctx, route_drop_reason(action));
	if (routed && (!next || (ctx.config->flags & ROUTER_IS_OFF && !fdb_lookup(next->vni, &ctx.port->mac))))
		return reject(skb, &ctx, source, DROP_NO_ROUTE);

	struct fdb_key *fdb_key = &meta->route.station;

	*fdb_key = (struct fdb_key){ .vni = next ? next->vni : source->vni, .mac = next ? next->mac : *to };
	if (next && next->role == VIP && (drop = select_internal_backend(skb, &packet->ip, meta->route.hop.network, fdb_key)))
		return end_egress(skb, &ctx, drop);

	struct fdb_entry *fdb = cached_fdb_entry(fdb_key);

	if (!fdb && (next || !(fdb_key->vni = other_subnet(packet, ctx.port)) || !(fdb = bpf_map_lookup_elem(&stations, fdb_key))))
		return end_egress(skb, &ctx, DROP_NO_NEIGHBOUR);
	if (next && (drop = forward_hop(skb, packet, &ctx.config->router, &fdb_key->mac)))
		return end_egress(skb, &ctx, drop);

	/* Delivery to a local port, or through the tunnel. */
	meter(source, packet);
	if (fdb->nic)
		return deliver(skb, packet, fdb);
	if ((drop = encapsulate(skb, &fdb->ip, fdb_key->vni, fdb->seal ?: source->seal)))
		return end_egress(skb, &ctx, drop);
	return bpf_redirect(ctx.config->tunnel_ifindex, 0);
}

/*
 * Answers ARP and neighbour discovery from a VXLAN peer that does not run southd. `first` is the flood list's first
 * entry.
 */
static __always_inline int serve_peer(struct __sk_buff *skb, const struct packet *packet, const struct ip *host, __u32 vni,
				      const struct flood *first)
{
	struct port *port = bpf_map_lookup_elem(&ports, &first->ifindex);

	if (!port || serve_link(skb, packet, &(struct requester){ port->network, vni, packet->ethernet.source }) != ANSWERED_IN_PLACE ||
	    encapsulate(skb, host, vni, first->seal))
		return TC_ACT_STOLEN;
	return bpf_redirect(skb->ifindex, 0);
}

static __always_inline int drop_from_tunnel(struct __sk_buff *skb, __u64 nic, const struct packet *packet, enum drop drop)
{
	count(nic, IN, skb->len, packet, drop);
	return TC_ACT_SHOT;
}

/* The tunnel device's ingress: the pipeline for packets from other hosts and from MUXes. */
SEC("classifier")
int from_tunnel(struct __sk_buff *skb)
{
	struct packet *packet = new_packet();
	struct config *config = get_config();

	if (!packet || !config)
		return TC_ACT_SHOT;
	if (skb->mark == MARK_NVGRE_OUT) {
		skb->mark = 0;
		return bpf_redirect_neigh(config->uplink_ifindex, NULL, 0, 0);
	}

	struct ip host = {};
	__u32 vni = decapsulate(skb, config, &host, packet);
	int drop = parse_packet(skb, packet);

	if (!vni || drop)
		return drop_from_tunnel(skb, NODE, packet, vni ? drop : DROP_UNKNOWN_NODE);

	bool is_copy = same_mac(&packet->ethernet.source, &config->mirror);
	bool is_discovery = !is_copy && is_link_control(packet) && packet->ip.icmp_type != ROUTER_ADVERTISEMENT;

	if (is_discovery || is_multicast_mac(&packet->ethernet.destination)) {
		struct flood *first = bpf_map_lookup_elem(&floods, &(struct flood_key){ .vni = vni });

		if (!first)
			return TC_ACT_STOLEN;
		if (!matches_ipsec_mark(skb, first->seal))
			return drop_from_tunnel(skb, NODE, packet, DROP_NOT_ENCRYPTED);
		if (is_discovery)
			return serve_peer(skb, packet, &host, vni, first);
		flood(skb, vni, 0);
		return TC_ACT_STOLEN;
	}

	struct fdb_entry *fdb = cached_fdb_entry(&(struct fdb_key){ vni, packet->ethernet.destination });

	if (fdb && fdb->flags & REQUIRES_IPSEC && !passes_ipsec_check(skb, &host, &packet->ip.destination, fdb))
		return drop_from_tunnel(skb, fdb->nic, packet, DROP_NOT_ENCRYPTED);
	if (fdb && fdb->nic && !is_copy)
		return deliver(skb, packet, fdb);
	if (fdb && fdb->flags & IS_COLLECTOR && fdb->ifindex) {
		count_copy(fdb->nic, skb, packet);
		return send_to_port(skb, fdb->ifindex);
	}
	return drop_from_tunnel(skb, NODE, packet, DROP_NO_NEIGHBOUR);
}

/* The uplink's ingress, on a host that uses NVGRE or has NICs on logical networks. */
SEC("classifier")
int from_uplink(struct __sk_buff *skb)
{
	struct config *config = get_config();
	int action = config && config->flags & USES_NVGRE ? nvgre_decap(skb) : TC_ACT_UNSPEC;
	struct packet *packet = action == TC_ACT_UNSPEC ? new_packet() : NULL;

	return packet ? from_vlan(skb, packet) : action;
}

/* A port's egress. It drops the host's own packets, and applies the ingress policy to flooded copies. */
SEC("classifier")
int to_port(struct __sk_buff *skb)
{
	struct packet packet = { .segments = 1 };
	__u32 ifindex = skb->ifindex, vni = skb->mark & SEGMENT_MASK;

	if ((skb->mark & ~SEGMENT_MASK) != MARK_FROM_SWITCH || !skb->ingress_ifindex) {
		count(NODE, OUT, skb->len, &packet, DROP_FROM_HOST);
		return TC_ACT_SHOT;
	}
	skb->mark = 0;
	if (!vni)
		return TC_ACT_UNSPEC;

	struct port *port = bpf_map_lookup_elem(&ports, &ifindex);
	struct fdb_entry *fdb = port ? fdb_lookup(vni, &port->mac) : NULL;

	return !fdb || parse_packet(skb, &packet) || ingress_policy(skb, &packet, fdb) ? TC_ACT_SHOT : TC_ACT_UNSPEC;
}
