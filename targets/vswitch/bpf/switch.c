// SPDX-License-Identifier: MIT OR GPL-2.0-only
/* The host's switch. The host's own stack gets nothing from a guest but answers to what it sent to a VIP. */
#include "internal.h"
#include "router.h"
#include "service.h"

char LICENSE[] SEC("license") = "Dual MIT/GPL";

_Static_assert(DROP_REASONS <= DROP_SLOTS, "each reason has a counter");
_Static_assert((int)DROP_MALFORMED == MALFORMED && (int)DROP_NOT_IP == NOT_IP, "a flaw is a reason to drop");

/* A packet on its way out of a local NIC. */
struct journey {
	struct packet *packet;
	const struct port *port;
	struct traffic *traffic;
};

static __always_inline int reply(struct __sk_buff *skb, const struct journey *j)
{
	struct traffic *traffic = traffic_of(j->port->nic, IN);

	if (traffic) {
		traffic->packets++;
		traffic->bytes += skb->len;
	}
	return send_to_port(skb, skb->ifindex);
}

/* Ends the journey with a reason to drop, or with what a service made of the packet. */
static __always_inline int end(struct __sk_buff *skb, const struct journey *j, int outcome)
{
	if (outcome == ANSWERED_IN_PLACE)
		return reply(skb, j);
	if (outcome == CONSUMED)
		return TC_ACT_STOLEN;
	count_drop(j->traffic, j->packet, outcome);
	return TC_ACT_SHOT;
}

/* Drops the packet, and tells its sender why. */
static __always_inline int refuse(struct __sk_buff *skb, const struct journey *j, const struct address *source, enum drop drop)
{
	struct config *config = get_config();

	count_drop(j->traffic, j->packet, drop);
	if (!config || !turn_into_error(skb, j->packet, &config->router, &source->router, error_for(&j->packet->ip, drop, config->mtu)))
		return TC_ACT_SHOT;
	return reply(skb, j);
}

static __always_inline bool is_too_big(struct __sk_buff *skb, const struct packet *packet, const struct config *config,
					bool may_leave)
{
	__u32 length = wire_length(skb, packet);

	/* Where the sender allows it, the kernel fragments the outer packet. It does so only for IPv4. */
	if (packet->ip.may_fragment && !may_leave && !config->tunnels_in_ipv6)
		return false;
	return length > (may_leave ? config->uplink_mtu : config->mtu);
}

/* A NIC in two subnets may send to a neighbour in one from its address in the other. Gives that VNI, or 0. */
static __always_inline __u32 other_subnet(const struct journey *j)
{
	struct endpoint *endpoint = find_endpoint(j->port->network, &j->packet->ip.destination);

	return endpoint && find_station(endpoint->vni, &j->port->mac) ? endpoint->vni : 0;
}

/* Sends a translated packet straight to the underlay's next hop. */
static __always_inline int send_outside(struct __sk_buff *skb, const struct journey *j, const struct config *config)
{
	enum drop drop = hop(skb, j->packet, &config->uplink);

	if (drop)
		return end(skb, j, drop);
	/* When this host is the client, there is no next hop. */
	if (is_this_host(config, &j->packet->ip.destination))
		return bpf_redirect(config->uplink_ifindex, BPF_F_INGRESS);
	return bpf_redirect_neigh(config->uplink_ifindex, NULL, 0, 0);
}

SEC("classifier")
int from_port(struct __sk_buff *skb)
{
	struct packet *packet = new_packet();

	if (!packet)
		return TC_ACT_SHOT;

	struct journey j = { .packet = packet };
	const struct mac *to = &packet->ethernet.destination;
	struct config *config = get_config();
	__u32 ifindex = skb->ifindex;
	int drop = parse(skb, packet);

	/* The port. */
	j.port = bpf_map_lookup_elem(&ports, &ifindex);
	if (!j.port || !config) {
		count(NODE, OUT, skb->len, packet, DROP_PORT_BLOCKED);
		return TC_ACT_SHOT;
	}
	j.traffic = traffic_of(j.port->nic, OUT);
	count_packet(j.traffic, skb->len, packet);
	if (j.port->blocked || drop)
		return end(skb, &j, j.port->blocked ? DROP_PORT_BLOCKED : drop);

	/* The sender. */
	if (!same_mac(&packet->ethernet.source, &j.port->mac))
		return end(skb, &j, DROP_SOURCE_MAC);
	if (is_link_control(packet))
		return end(skb, &j, serve_link(skb, packet, &(struct asker){ .network = j.port->network }));

	struct address *source = find_address(j.port->nic, &packet->ip.source);

	if (!source)
		return end(skb, &j, DROP_SOURCE_ADDRESS);

	/* The router's own addresses. */
	bool routed = same_mac(to, &config->router);
	struct endpoint *next = routed ? find_endpoint(j.port->network, &packet->ip.destination) : NULL;
	bool is_for_service = next && next->role == ROUTER;

	if (is_for_service && !answers_service(source, &packet->ip))
		return end(skb, &j, serve_router(skb, packet));

	/* Policy. */
	if ((drop = filter(skb, source, &packet->ip, OUT)))
		return end(skb, &j, drop);
	if (is_for_service) {
		drop = address_to_service(skb, &packet->ip, source->alias);
		return drop ? end(skb, &j, drop) : bpf_redirect_peer(config->service_ifindex, 0);
	}
	if (is_too_big(skb, packet, config, routed && !next && source->nat))
		return refuse(skb, &j, source, DROP_TOO_BIG);
	if (is_group_mac(to)) {
		if (source->nat == FLOATING)
			return end(skb, &j, DROP_SOURCE_ADDRESS);
		flood(skb, source->vni, config->tunnel_ifindex);
		return TC_ACT_STOLEN;
	}
	if (routed && (!(next || source->nat) || is_link_local(&packet->ip.source) || is_link_local(&packet->ip.destination)))
		return refuse(skb, &j, source, DROP_NO_ROUTE);
	if (routed && packet->ip.ttl <= 1)
		return refuse(skb, &j, source, DROP_TTL_EXPIRED);

	/* NAT. */
	if (source->nat) {
		drop = translate_out(skb, &packet->ip, source, routed && !next);
		if (drop == LEAVES)
			return send_outside(skb, &j, config);
		if (drop && drop != DROP_NO_ROUTE)
			return end(skb, &j, drop);
		/* A back end that answers itself has now been made the destination. */
		if (drop || (routed && !(next = find_endpoint(j.port->network, &packet->ip.destination))))
			return refuse(skb, &j, source, DROP_NO_ROUTE);
	}

	/* Forwarding. */
	struct station_key at = { .vni = next ? next->vni : source->vni, .mac = next ? next->mac : *to };

	if (next && next->role == VIP && (drop = balance(skb, &packet->ip, j.port->network, &at)))
		return end(skb, &j, drop);

	struct station *station = bpf_map_lookup_elem(&stations, &at);

	if (!station && (next || !(at.vni = other_subnet(&j)) || !(station = bpf_map_lookup_elem(&stations, &at))))
		return end(skb, &j, DROP_NO_NEIGHBOUR);
	if (next && (drop = hop(skb, packet, &at.mac)))
		return end(skb, &j, drop);

	/* Delivery. */
	if (station->nic)
		return deliver(skb, packet, station);
	if ((drop = encapsulate(skb, &station->ip, at.vni)))
		return end(skb, &j, drop);
	return bpf_redirect(config->tunnel_ifindex, 0);
}

/* Answers the ARP and neighbour discovery of a peer that does not run southd. */
static __always_inline int serve_peer(struct __sk_buff *skb, const struct packet *packet, const struct ip *host, __u32 vni)
{
	struct flood_key key = { .vni = vni };
	struct flood *first = bpf_map_lookup_elem(&floods, &key);
	struct port *port = first ? bpf_map_lookup_elem(&ports, &first->ifindex) : NULL;

	if (!port || serve_link(skb, packet, &(struct asker){ port->network, vni }) != ANSWERED_IN_PLACE ||
	    encapsulate(skb, host, vni))
		return TC_ACT_STOLEN;
	return bpf_redirect(skb->ifindex, 0);
}

SEC("classifier")
int from_tunnel(struct __sk_buff *skb)
{
	struct packet *packet = new_packet();

	if (!packet)
		return TC_ACT_SHOT;

	struct ip host = {};
	__u32 vni = decapsulate(skb, &host);
	int drop = parse(skb, packet);

	if (!vni || drop) {
		count(NODE, IN, skb->len, packet, vni ? drop : DROP_UNKNOWN_NODE);
		return TC_ACT_SHOT;
	}
	if (is_link_control(packet))
		return serve_peer(skb, packet, &host, vni);
	if (is_group_mac(&packet->ethernet.destination)) {
		flood(skb, vni, 0);
		return TC_ACT_STOLEN;
	}

	struct station *station = find_station(vni, &packet->ethernet.destination);

	if (station && station->nic)
		return deliver(skb, packet, station);
	count(NODE, IN, skb->len, packet, DROP_NO_NEIGHBOUR);
	return TC_ACT_SHOT;
}

/* Keeps the host's own packets out of a port, and judges the copies of broadcasts. */
SEC("classifier")
int to_port(struct __sk_buff *skb)
{
	struct packet packet = { .segments = 1 };
	__u32 ifindex = skb->ifindex, vni = skb->mark & VNI_MASK;

	if ((skb->mark & ~VNI_MASK) != FROM_SWITCH || !skb->ingress_ifindex) {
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
