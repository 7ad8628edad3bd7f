/* SPDX-License-Identifier: MIT OR GPL-2.0-only */
/* The stages that decide where an outbound packet goes, once the firewall has allowed it. */
#pragma once
#include "internal_lb.h"
#include "meter.h"
#include "mirror.h"
#include "routes.h"
#include "service_link.h"
#include "snat.h"

/* Sends the packet to the underlay after NAT, without encapsulation (DSR and SNAT). */
static __always_inline int decide_uplink(struct pkt_meta *meta, const struct config *config)
{
	add_steps(meta, STEP_CHECK_TTL | STEP_ROUTE);
	record_of(meta)->forwarding.mac = config->uplink;
	return decide_output(meta, OUTPUT_UPLINK);
}

static __always_inline int decide_service(struct pkt_meta *meta)
{
	meta->is_cacheable = false;
	record_of(meta)->forwarding.alias = meta->address.alias;
	return decide_output(meta, OUTPUT_SERVICE);
}

static __always_inline int decide_flood(struct pkt_meta *meta)
{
	add_steps(meta, STEP_STORM_LIMIT);
	record_of(meta)->forwarding.vni = meta->address.vni;
	return decide_output(meta, OUTPUT_FLOOD);
}

static __always_inline int decide_vlan(struct pkt_meta *meta)
{
	if (is_multicast_mac(&meta->packet.ethernet.destination))
		add_steps(meta, STEP_STORM_LIMIT);
	record_of(meta)->forwarding.vni = meta->port.segment;
	return decide_output(meta, OUTPUT_VLAN);
}

/* On a VLAN: a packet goes to the agent, or out by NAT, or else is bridged unchanged. */
__noinline int bridging_stage(struct flow *flow)
{
	struct pkt_meta *meta = get_pkt_meta();
	struct config *config = get_config();

	if (!meta || !config)
		return DROP_KERNEL_ERROR;
	/* Health checks come from the gateway's address, so `probed` tells them from the real gateway's connections. */
	if (answers_service(&meta->address, &meta->packet.ip)) {
		meta->is_cacheable = false;
		if (LRU_LOOKUP(probed, key_of(meta)))
			return decide_service(meta);
	}
	mirror_stage(meta);

	int drop = meta->address.nat ? snat_stage(flow, !is_multicast_mac(&meta->packet.ethernet.destination)) : PASS;

	if (drop && drop != DROP_NO_ROUTE && drop != DROP_NO_TRANSLATION)
		return drop;
	return leaves_by_nat(record_of(meta)) ? decide_uplink(meta, config) : decide_vlan(meta);
}

/*
 * The VNI of the packet's destination if the NIC is in that subnet too, or else 0. A NIC in two subnets may send to a
 * neighbour in one of them from its address in the other.
 */
static __always_inline __u32 other_subnet(const struct pkt_meta *meta)
{
	struct endpoint *endpoint = find_endpoint(meta->port.network, &meta->packet.ip.destination);

	return endpoint && fdb_lookup(endpoint->vni, &meta->port.mac) ? endpoint->vni : 0;
}

/* Looks the packet's station up in the FDB, and sends the packet to a local NIC or through the tunnel. */
__noinline int fdb_stage(void)
{
	struct pkt_meta *meta = get_pkt_meta();

	if (!meta)
		return DROP_KERNEL_ERROR;

	struct action_record *record = record_of(meta);
	struct fdb_key *station = &meta->decisions.route.station;
	struct fdb_entry *fdb = bpf_map_lookup_elem(&stations, station);

	if (!fdb && (record->action.steps & STEP_ROUTE || !(station->vni = other_subnet(meta)) || !(fdb = bpf_map_lookup_elem(&stations, station))))
		return DROP_NO_NEIGHBOUR;
	record->forwarding.vni = station->vni;
	record->forwarding.mac = station->mac;
	record->forwarding.host = fdb->ip;
	record->forwarding.ipsec_id = fdb->seal ?: meta->address.seal;
	return decide_output(meta, fdb->nic ? OUTPUT_NIC : OUTPUT_TUNNEL);
}

/* In a virtual network: routes, mirrors, NAT and metering. It finds the station that the packet goes to next. */
__noinline int routing_stage(struct flow *flow)
{
	struct pkt_meta *meta = get_pkt_meta();
	struct config *config = get_config();

	if (!meta || !config)
		return DROP_KERNEL_ERROR;

	const struct address *source = &meta->address;
	const struct datagram *ip = &meta->packet.ip;
	const struct mac *to = &meta->packet.ethernet.destination;
	struct action_record *record = record_of(meta);
	struct route_result *route = &meta->decisions.route;
	bool routed = same_mac(to, &config->router);
	int drop;

	/* User-defined routes also apply to packets that the guest sends directly to a neighbour. */
	__u32 action = source->routes && !is_multicast_mac(to) ? route_lookup(flow) : AS_ADDRESSED;

	if (action == TO_PEER && !routed)
		action = AS_ADDRESSED;
	route->way = action;

	bool is_diverted = action && action != VNET_LOCAL;

	if (!is_diverted)
		route->hop = (struct endpoint_key){ .network = source->network, .ip = ip->destination };
	routed |= is_diverted;

	struct endpoint *next = routed && action <= TO_PEER ? find_endpoint(route->hop.network, &route->hop.ip) : NULL;

	add_steps(meta, source->flags & MAY_BE_ENCRYPTED ? STEP_IPSEC_MTU : STEP_TENANT_MTU);
	if (routed && !next && source->nat)
		add_steps(meta, STEP_UPLINK_MTU);
	mirror_stage(meta);
	if (is_multicast_mac(to)) {
		if (source->nat == FLOATING)
			return DROP_SOURCE_ADDRESS;
		meter_stage(meta, &ip->destination);
		return decide_flood(meta);
	}
	if (routed && (is_link_local(&ip->source) || is_link_local(&ip->destination)))
		return DROP_NO_ROUTE;
	if (routed && (next || source->nat))
		add_steps(meta, STEP_CHECK_TTL);

	/* A reply follows its NAT session, whatever the routes say. */
	if (source->nat && (drop = snat_stage(flow, routed && !next && (!action || action == TO_INTERNET))))
		return drop;

	bool is_hairpin = record->action.steps & STEP_SNAT && record->public.flags & HAIRPIN;

	meter_stage(meta, is_hairpin ? &record->key.local : &ip->destination);
	if (leaves_by_nat(record))
		return decide_uplink(meta, config);
	if (is_hairpin && routed)
		next = find_endpoint(source->network, &record->key.local);
	if (!next && action >= BLACKHOLE)
		return route_drop_reason(action);
	if (routed && (!next || (config->flags & ROUTER_IS_OFF && !fdb_lookup(next->vni, &meta->port.mac))))
		return DROP_NO_ROUTE;
	route->station = (struct fdb_key){ .vni = next ? next->vni : source->vni, .mac = next ? next->mac : *to };
	meta->is_for_vip = next && next->role == VIP;
	if (next)
		add_steps(meta, STEP_ROUTE);
	return PASS;
}
