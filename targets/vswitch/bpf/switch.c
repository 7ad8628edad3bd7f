// SPDX-License-Identifier: MIT OR GPL-2.0-only
/* The host's switch. The host's own stack gets nothing from a guest but answers to what it sent to a VIP. */
#include "handover.h"
#include "internal.h"
#include "meter.h"
#include "routes.h"
#include "vlan.h"

char LICENSE[] SEC("license") = "Dual MIT/GPL";

_Static_assert(DROP_REASONS <= DROP_SLOTS, "each reason has a counter");
_Static_assert((int)DROP_MALFORMED == MALFORMED && (int)DROP_NOT_IP == NOT_IP, "a flaw is a reason to drop");

/* Drops the packet, and tells its sender why. */
static __noinline int refuse(struct __sk_buff *skb, const struct journey *j, const struct address *source, enum drop drop)
{
	count_drop(j->port->nic, OUT, j->packet, drop);
	if (!turn_into_error(skb, j->packet, &j->config->router, &source->router, error_for(&j->packet->ip, drop, tenant_mtu(j->config, source))))
		return TC_ACT_SHOT;
	return send_back(skb, j->port->nic);
}

static __always_inline bool is_too_big(struct __sk_buff *skb, const struct journey *j, const struct address *source, bool may_leave)
{
	/* Where the sender allows it, the kernel fragments the outer packet. It does so only for VXLAN in IPv4. */
	if (j->packet->ip.may_fragment && !may_leave && j->config->flags & FRAGMENTS_TUNNELS)
		return false;
	return wire_length(skb, j->packet) > (may_leave ? j->config->uplink_mtu : tenant_mtu(j->config, source));
}

/* A NIC in two subnets may send to a neighbour in one from its address in the other. Gives that VNI, or 0. */
__noinline int other_subnet(const struct packet *packet, const struct port *port)
{
	if (!packet || !port)
		return 0;

	struct endpoint *endpoint = find_endpoint(port->network, &packet->ip.destination);

	return endpoint && find_station(endpoint->vni, &port->mac) ? endpoint->vni : 0;
}

/* For a packet that `is_link_control` or `is_dhcp`. Only a trusted server's goes on. */
__noinline int serve_port(struct __sk_buff *skb, const struct packet *packet, const struct port *port)
{
	if (!packet || !port)
		return DROP_KERNEL_ERROR;
	if (configures_others(&packet->ip) && port->flags & SERVES_DHCP)
		return PASS;
	if (packet->ip.protocol == IPPROTO_UDP)
		return configures_others(&packet->ip) ? DROP_DHCP_GUARD : pass_to_agent(skb, port->nic);
	if (packet->ip.icmp_type == ROUTER_SOLICITATION)
		return pass_to_agent(skb, port->nic);
	return serve_link(skb, packet, &(struct asker){ .network = port->network, .mac = port->mac });
}

/* The ingress of a port in a virtual network. */
SEC("classifier")
int from_port(struct __sk_buff *skb)
{
	struct journey j;
	int drop;

	if (!begin(skb, &j, false))
		return TC_ACT_SHOT;

	struct packet *packet = j.packet;
	struct passage *passage = passage_of(packet);
	const struct mac *to = &packet->ethernet.destination;

	/* The sender. */
	if ((is_link_control(packet) || is_dhcp(&packet->ip)) && (drop = serve_port(skb, packet, j.port)))
		return end(skb, &j, drop);

	struct address *source = source_of(&j);

	if (!source)
		return end(skb, &j, DROP_SOURCE_ADDRESS);

	/* The router's own addresses. */
	bool routed = same_mac(to, &j.config->router);

	passage->course.hop.network = j.port->network;
	passage->course.hop.ip = packet->ip.destination;

	struct endpoint *next = routed ? next_endpoint(&passage->course.hop) : NULL;

	if (next && next->role == ROUTER) {
		if (asks_dns(source, &packet->ip))
			drop = may_ask_dns(source, packet) ? PASS : DROP_SERVICE_LIMIT;
		else if (answers_service(source, &packet->ip))
			drop = filter(skb, source, &packet->ip, OUT);
		else
			return end(skb, &j, serve_router(skb, packet));
		return drop ? end(skb, &j, drop) : send_to_service(skb, &j, source);
	}

	/* Policy. */
	if (needs_shaping(skb, &j, source))
		return send_to_shaper(skb, &j);
	if ((drop = filter(skb, source, &packet->ip, OUT)))
		return end(skb, &j, drop);

	/* Routes. A user's also take what the guest sent straight to a neighbour. */
	__u32 way = source->routes && !is_group_mac(to) ? find_way(source, j.port) : AS_ADDRESSED;

	passage->course.hop.network = way ? passage->course.hop.network : j.port->network;
	if (way == TO_PEER && !routed)
		way = AS_ADDRESSED;
	passage->course.way = way;
	if (way && way != WITHIN) {
		routed = true;
		next = way == TO_APPLIANCE || way == TO_PEER ? bpf_map_lookup_elem(&endpoints, &passage->course.hop) : NULL;
	}
	if (is_too_big(skb, &j, source, routed && !next && source->nat))
		return refuse(skb, &j, source, DROP_TOO_BIG);
	mirror_packet(skb, packet, source);
	if (is_group_mac(to)) {
		if (source->nat == FLOATING || is_in_storm(&j))
			return end(skb, &j, source->nat == FLOATING ? DROP_SOURCE_ADDRESS : DROP_STORM_LIMIT);
		meter(source, packet);
		flood(skb, source->vni, j.config->tunnel_ifindex);
		return TC_ACT_STOLEN;
	}
	if (routed && (is_link_local(&packet->ip.source) || is_link_local(&packet->ip.destination)))
		return refuse(skb, &j, source, DROP_NO_ROUTE);
	if (routed && (next || source->nat) && packet->ip.ttl <= 1)
		return refuse(skb, &j, source, DROP_TTL_EXPIRED);

	/* NAT. A reply goes back the way that its session came, whatever the routes say. */
	if (source->nat) {
		drop = translate_out(skb, &packet->ip, source, routed && !next && (!way || way == TO_INTERNET));
		if (drop == LEAVES) {
			meter(source, packet);
			return send_outside(skb, &j);
		}
		if (drop)
			return drop == DROP_NO_ROUTE ? refuse(skb, &j, source, drop) : end(skb, &j, drop);
		/* A back end that answers itself has now been made the destination. */
		if (routed && same_ip(&packet->ip.destination, &passage->key.local))
			next = find_endpoint(j.port->network, &packet->ip.destination);
	}

	/* Forwarding. */
	if (!next && way >= NOWHERE)
		return end(skb, &j, drop_for(way));
	if (routed && (!next || (j.config->flags & ROUTER_IS_OFF && !find_station(next->vni, &j.port->mac))))
		return refuse(skb, &j, source, DROP_NO_ROUTE);

	struct station_key *at = &passage->course.station;

	*at = (struct station_key){ .vni = next ? next->vni : source->vni, .mac = next ? next->mac : *to };
	if (next && next->role == VIP && (drop = balance(skb, &packet->ip, passage->course.hop.network, at)))
		return end(skb, &j, drop);

	struct station *station = next_station(at);

	if (!station && (next || !(at->vni = other_subnet(packet, j.port)) || !(station = bpf_map_lookup_elem(&stations, at))))
		return end(skb, &j, DROP_NO_NEIGHBOUR);
	if (next && (drop = hop(skb, packet, &j.config->router, &at->mac)))
		return end(skb, &j, drop);

	/* Delivery. */
	meter(source, packet);
	if (station->nic)
		return deliver(skb, packet, station);
	if ((drop = encapsulate(skb, &station->ip, at->vni, station->seal ?: source->seal)))
		return end(skb, &j, drop);
	return bpf_redirect(j.config->tunnel_ifindex, 0);
}

/* Answers the ARP and neighbour discovery of a peer that does not run southd. */
static __always_inline int serve_peer(struct __sk_buff *skb, const struct packet *packet, const struct ip *host, __u32 vni,
				      const struct flood *first)
{
	struct port *port = bpf_map_lookup_elem(&ports, &first->ifindex);

	if (!port || serve_link(skb, packet, &(struct asker){ port->network, vni, packet->ethernet.source }) != ANSWERED_IN_PLACE ||
	    encapsulate(skb, host, vni, first->seal))
		return TC_ACT_STOLEN;
	return bpf_redirect(skb->ifindex, 0);
}

static __always_inline int drop_from_tunnel(struct __sk_buff *skb, __u64 nic, const struct packet *packet, enum drop drop)
{
	count(nic, IN, skb->len, packet, drop);
	return TC_ACT_SHOT;
}

SEC("classifier")
int from_tunnel(struct __sk_buff *skb)
{
	struct packet *packet = new_packet();
	struct config *config = get_config();

	if (!packet || !config)
		return TC_ACT_SHOT;
	if (skb->mark == WRAPPED_HERE) {
		skb->mark = 0;
		return bpf_redirect_neigh(config->uplink_ifindex, NULL, 0, 0);
	}

	struct ip host = {};
	__u32 vni = decapsulate(skb, config, &host, packet);
	int drop = parse(skb, packet);

	if (!vni || drop)
		return drop_from_tunnel(skb, NODE, packet, vni ? drop : DROP_UNKNOWN_NODE);

	bool is_copy = same_mac(&packet->ethernet.source, &config->mirror);
	bool asks = !is_copy && is_link_control(packet) && packet->ip.icmp_type != ROUTER_ADVERTISEMENT;

	if (asks || is_group_mac(&packet->ethernet.destination)) {
		struct flood *first = bpf_map_lookup_elem(&floods, &(struct flood_key){ .vni = vni });

		if (!first)
			return TC_ACT_STOLEN;
		if (!bears_seal(skb, first->seal))
			return drop_from_tunnel(skb, NODE, packet, DROP_NOT_ENCRYPTED);
		if (asks)
			return serve_peer(skb, packet, &host, vni, first);
		flood(skb, vni, 0);
		return TC_ACT_STOLEN;
	}

	struct station *station = next_station(&(struct station_key){ vni, packet->ethernet.destination });

	if (station && station->flags & CHECKS_SEALS && !may_enter(skb, &host, &packet->ip.destination, station))
		return drop_from_tunnel(skb, station->nic, packet, DROP_NOT_ENCRYPTED);
	if (station && station->nic && !is_copy)
		return deliver(skb, packet, station);
	if (station && station->flags & COLLECTS && station->ifindex) {
		count_copy(station->nic, skb, packet);
		return send_to_port(skb, station->ifindex);
	}
	return drop_from_tunnel(skb, NODE, packet, DROP_NO_NEIGHBOUR);
}

/* The uplink's ingress, on a host that uses NVGRE or has NICs on logical networks. */
SEC("classifier")
int from_uplink(struct __sk_buff *skb)
{
	struct config *config = get_config();
	int action = config && config->flags & USES_NVGRE ? unwrap(skb) : TC_ACT_UNSPEC;
	struct packet *packet = action == TC_ACT_UNSPEC ? new_packet() : NULL;

	return packet ? from_vlan(skb, packet) : action;
}

/* Keeps the host's own packets out of a port, and judges the copies of broadcasts. */
SEC("classifier")
int to_port(struct __sk_buff *skb)
{
	struct packet packet = { .segments = 1 };
	__u32 ifindex = skb->ifindex, vni = skb->mark & SEGMENT_MASK;

	if ((skb->mark & ~SEGMENT_MASK) != FROM_SWITCH || !skb->ingress_ifindex) {
		count(NODE, OUT, skb->len, &packet, DROP_FROM_HOST);
		return TC_ACT_SHOT;
	}
	skb->mark = 0;
	if (!vni)
		return TC_ACT_UNSPEC;

	struct port *port = bpf_map_lookup_elem(&ports, &ifindex);
	struct station *station = port ? find_station(vni, &port->mac) : NULL;

	return !station || parse(skb, &packet) || admit(skb, &packet, station) ? TC_ACT_SHOT : TC_ACT_UNSPEC;
}
