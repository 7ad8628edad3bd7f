/* SPDX-License-Identifier: MIT OR GPL-2.0-only */
/* The stages that every packet from a guest meets, in a virtual network or on a VLAN. */
#pragma once
#include "leases.h"
#include "router.h"
#include "service.h"

#define PADDED_FRAME (ETH_ZLEN + ETH_FCS_LEN)

/* A packet on its way out of a local NIC. */
struct journey {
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
static __always_inline int end(struct __sk_buff *skb, const struct journey *j, int outcome)
{
	if (outcome == ANSWERED_IN_PLACE)
		return send_back(skb, j->port->nic);
	if (outcome == CONSUMED)
		return TC_ACT_STOLEN;
	count_drop(j->port->nic, OUT, j->packet, outcome);
	return TC_ACT_SHOT;
}

/* Meters and limits go by the IP header, while the kernel sends and cuts up the whole frame. */
static __always_inline bool has_trailer(struct __sk_buff *skb, const struct packet *packet)
{
	return skb->len > packet->ip.end && (skb->len > PADDED_FRAME || skb->gso_size);
}

/* Finds the port, counts the packet, and checks its sender's MAC. Returns false if it ends here. */
static __always_inline bool begin(struct __sk_buff *skb, struct journey *j, bool is_on_vlan)
{
	if (!(j->packet = new_packet()) || !(j->config = get_config()))
		return false;

	const struct mac *from = &j->packet->ethernet.source;
	__u32 ifindex = skb->ifindex;
	int drop = parse(skb, j->packet);

	if (!(j->port = sending_port(&ifindex))) {
		count(NODE, OUT, skb->len, j->packet, DROP_PORT_BLOCKED);
		return false;
	}
	if (skb->mark != SHAPED)
		count_packet(traffic_of(j->port->nic, OUT), skb->len, j->packet);
	/* A NIC that changes its kind of network has its table before its program. */
	if (j->port->flags & BLOCKED || is_on_vlan != !!j->port->segment)
		drop = DROP_PORT_BLOCKED;
	else if (!drop && has_trailer(skb, j->packet))
		drop = DROP_MALFORMED;
	else if (!drop && !same_mac(from, &j->port->mac) &&
		 (!(j->port->flags & ANY_MAC) || is_group_mac(from) || same_mac(from, &j->config->mirror) ||
		  same_mac(from, &j->config->uplink)))
		drop = DROP_SOURCE_MAC;
	if (drop)
		count_drop(j->port->nic, OUT, j->packet, drop);
	return !drop;
}

/* The entry by which a NIC may send from an address that is not its own. It never speaks for a router or a node. */
__noinline int may_speak_for(const struct address *any, const struct ip *address)
{
	struct config *config = get_config();

	if (!any || !address || !config || is_group(address))
		return false;

	struct ip ip = *address;

	if (any->flags & UNMANAGED)
		return !is_this_host(config, &ip) && !bpf_map_lookup_elem(&nodes, &ip);

	struct endpoint *endpoint = find_endpoint(any->network, address);

	return !is_local_in_scope(address) && !(endpoint && endpoint->role == ROUTER);
}

static __always_inline struct address *or_foreign(struct address *own, __u64 nic, const struct ip *address)
{
	if (own && !(own->flags & FOREIGN))
		return own;
	own = find_foreign(nic, address);
	return own && may_speak_for(own, address) ? own : NULL;
}

/* What judges a packet from `address`, if the NIC may use that. */
static __always_inline struct address *find_source(__u64 nic, const struct ip *address)
{
	return or_foreign(find_address(nic, address), nic, address);
}

/* The same for the packet in hand. */
static __always_inline struct address *source_of(const struct journey *j)
{
	const struct ip *from = &j->packet->ip.source;

	return or_foreign(sending_address(seek(passage_of(j->packet), j->port->nic, from)), j->port->nic, from);
}

static __always_inline bool is_in_storm(const struct journey *j)
{
	return j->port->storm_limit && !spend(j->port->nic, TO_BROADCAST, j->port->storm_limit, j->packet->segments);
}

/* Whether a packet is for a NIC of this host, and so needs no share of the uplink. */
__noinline int stays_here(const struct packet *packet, const struct address *source)
{
	struct config *config = get_config();

	if (!packet || !source || !config || source->routes)
		return false;

	struct endpoint *next = same_mac(&packet->ethernet.destination, &config->router) ?
					find_endpoint(source->network, &packet->ip.destination) : NULL;
	struct station *station = next ? find_station(next->vni, &next->mac) : find_station(source->vni, &packet->ethernet.destination);

	/* A NAT session leads outside whatever the MAC. */
	return station && station->nic && (!source->nat || find_address(station->nic, &packet->ip.destination));
}

/* `source` is NULL for what is about the link itself. */
static __always_inline bool needs_shaping(struct __sk_buff *skb, const struct journey *j, const struct address *source)
{
	return j->port->class && skb->mark != SHAPED && j->config->shaper_ifindex &&
	       (j->port->flags & HAS_MAXIMUM || !stays_here(j->packet, source));
}

/* The packet waits in its NIC's queue, and then begins its journey again. */
static __always_inline int send_to_shaper(struct __sk_buff *skb, const struct journey *j)
{
	skb->priority = j->port->class;
	skb->mark = skb->ifindex;
	return bpf_redirect(j->config->shaper_ifindex, 0);
}

/* The ingress of the shaper's far end. */
SEC("classifier")
int from_shaper(struct __sk_buff *skb)
{
	__u32 ifindex = skb->mark;

	skb->mark = SHAPED;
	return bpf_map_lookup_elem(&ports, &ifindex) ? bpf_redirect(ifindex, BPF_F_INGRESS) : TC_ACT_SHOT;
}

static __always_inline int send_to_service(struct __sk_buff *skb, const struct journey *j, const struct address *source)
{
	enum drop drop = address_to_service(skb, &j->packet->ip, source->alias);

	return drop ? end(skb, j, drop) : bpf_redirect_peer(j->config->service_ifindex, 0);
}

/* Sends a translated packet straight to the underlay's next hop. */
static __always_inline int send_outside(struct __sk_buff *skb, const struct journey *j)
{
	enum drop drop = hop(skb, j->packet, &j->config->router, &j->config->uplink);

	if (drop)
		return end(skb, j, drop);
	skb->mark = 0;
	/* When this host is the client, there is no next hop. */
	if (is_this_host(j->config, &j->packet->ip.destination))
		return bpf_redirect(j->config->uplink_ifindex, BPF_F_INGRESS);
	return bpf_redirect_neigh(j->config->uplink_ifindex, NULL, 0, 0);
}
