/* SPDX-License-Identifier: MIT OR GPL-2.0-only */
/* The pipeline for packets that a local NIC sends, in a virtual network or on a VLAN. */
#pragma once
#include "forwarding.h"
#include "output.h"

/* Whether a packet is for a NIC on this host, and so uses none of the uplink's bandwidth. */
static __always_inline bool is_for_local_nic(const struct pkt_meta *meta, const struct config *config)
{
	const struct packet *packet = &meta->packet;
	const struct address *source = &meta->address;

	if (!meta->has_address || source->routes)
		return false;

	struct endpoint *next = same_mac(&packet->ethernet.destination, &config->router) ?
					find_endpoint(source->network, &packet->ip.destination) : NULL;
	struct fdb_entry *fdb = next ? fdb_lookup(next->vni, &next->mac) : fdb_lookup(source->vni, &packet->ethernet.destination);

	/* A reply of a NAT session leaves by the uplink, whatever its destination MAC. */
	return fdb && fdb->nic && (!source->nat || find_address(fdb->nic, &packet->ip.destination));
}

/* Decides whether the packet waits at the shaper. If it has not done so yet, the later stages run when it comes back. */
static __always_inline int shaping_stage(struct __sk_buff *skb, struct pkt_meta *meta, const struct config *config)
{
	if (!meta->port.class || !config->shaper_ifindex || (!(meta->port.flags & HAS_MAXIMUM) && is_for_local_nic(meta, config)))
		return PASS;
	add_steps(meta, STEP_SHAPE);
	return skb->mark == MARK_SHAPED ? PASS : SHAPED_FIRST;
}

/* Forwards neighbour discovery for a link-local address that a guest has chosen, within the sender's subnet. */
static __always_inline int forward_discovery(struct __sk_buff *skb, struct pkt_meta *meta)
{
	const struct packet *packet = &meta->packet;
	const struct ip *from = &packet->ip.source;
	struct address *own = find_link_local(meta->port.nic, &meta->port.mac);

	/* A solicitation claims its source, so an appliance may not send one for an address that it only forwards for. */
	if (!own || !(same_mac(&packet->ethernet.source, &meta->port.mac) || has_listed_mac(skb, meta)) ||
	    !(is_unspecified(from) || (is_link_local(from) ? may_use(&meta->port, from) : find_address(meta->port.nic, from) != NULL)))
		return DROP_SOURCE_ADDRESS;
	set_policy(meta, own);
	if (is_multicast_mac(&packet->ethernet.destination))
		return decide_flood(meta);
	meta->decisions.route.station = (struct fdb_key){ .vni = own->vni, .mac = packet->ethernet.destination };
	return fdb_stage();
}

/* Guards, answers or bridges ARP, neighbour discovery, multicast listeners' reports and DHCP. */
__noinline int link_control_stage(struct __sk_buff *skb)
{
	struct pkt_meta *meta = get_pkt_meta();
	struct config *config = get_config();

	if (!meta || !config)
		return DROP_KERNEL_ERROR;
	if (!meta->port.segment)
		return is_guests_discovery(skb, meta->port.network) ? forward_discovery(skb, meta) : serve_port(skb);

	int drop = guard_link(skb, &meta->packet, &meta->port);

	if (drop || !stays_on_link(&meta->packet))
		return drop;
	return shaping_stage(skb, meta, config) ?: decide_vlan(meta);
}

/* Whether a packet in a virtual network is for one of the router's own addresses. */
static __always_inline bool is_for_router(const struct pkt_meta *meta, const struct config *config)
{
	if (meta->port.segment || !same_mac(&meta->packet.ethernet.destination, &config->router))
		return false;

	struct endpoint *endpoint = find_endpoint(meta->port.network, &meta->packet.ip.destination);

	return endpoint && endpoint->role == ROUTER;
}

/*
 * Checks the source address, and finds its policy. The router's own services come before shaping and the firewall: DNS,
 * and ping. A reply to a health check gets its output here, but must still pass the firewall.
 */
__noinline int source_stage(struct __sk_buff *skb)
{
	struct pkt_meta *meta = get_pkt_meta();
	struct config *config = get_config();
	struct address *source = meta ? find_source(&meta->port, &meta->packet.ip.source) : NULL;

	if (!source || !config)
		return DROP_SOURCE_ADDRESS;
	set_policy(meta, source);
	if (meta->port.flags & SETS_DSCP)
		add_steps(meta, STEP_SET_DSCP);
	if (!is_for_router(meta, config) || is_relayed(&meta->packet.ip))
		return shaping_stage(skb, meta, config);
	if (asks_dns(source, &meta->packet.ip))
		return may_ask_dns(source, &meta->packet) ? decide_service(meta) : DROP_SERVICE_LIMIT;
	if (!answers_service(source, &meta->packet.ip))
		return decide_output(meta, OUTPUT_ROUTER);
	decide_service(meta);
	return PASS;
}

/* The outbound stages, in their order. Returns an `enum outcome` or a reason to drop, and updates `flow`. */
static __always_inline int run_egress_stages(struct __sk_buff *skb, struct pkt_meta *meta, struct flow **flow)
{
	struct action_record *record = record_of(meta);
	int outcome = PASS;

	record->forwarding = (struct forwarding){ .addressed_to = meta->packet.ethernet.destination };
	record->public.flags = 0;
	meta->is_cacheable = true;
	if (is_link_control(&meta->packet) || is_dhcp(&meta->packet.ip))
		outcome = link_control_stage(skb);
	if (outcome || (outcome = source_stage(skb)) || (outcome = firewall_stage(*flow)))
		return outcome;
	if (!*flow && meta->relation == OPENS)
		*flow = opened_flow(meta);
	if (record->action.output == OUTPUT_SERVICE)
		return DECIDED;
	if (meta->port.segment)
		return bridging_stage(*flow);
	if ((outcome = routing_stage(*flow)))
		return outcome;
	return (meta->is_for_vip ? balancer_stage(skb) : is_relayed(&meta->packet.ip) ? relay_stage(skb) : PASS) ?: fdb_stage();
}

/* Parses and counts a frame from a guest, finds its port, and applies the checks that need no flow. */
__noinline int admit_frame(struct __sk_buff *skb)
{
	struct pkt_meta *meta = new_pkt_meta();
	struct config *config = get_config();
	__u32 ifindex = skb->ifindex;

	if (!meta || !config)
		return CONSUMED;
	if (is_released(skb)) {
		if (!restore_fragment(skb, &meta->held) || meta->held.direction != OUT)
			return CONSUMED;
		/* It was counted and shaped before it was held. */
		skb->mark = MARK_SHAPED;
	}

	int drop = parse_frame(skb);
	struct port *port = cached_port(&meta->ports, meta->generation, &ifindex);

	meta->port = port ? *port : (struct port){ .nic = NODE, .flags = BLOCKED };
	begin_record(meta, meta->port.nic, OUT);
	if (skb->mark != MARK_SHAPED)
		count(meta->port.nic, OUT, skb->len, &meta->packet, PASS);
	if (!port && meta->packet.ethernet.type == bpf_htons(ETH_P_RARP))
		report_arrival(skb);
	if ((drop = meta->port.flags & BLOCKED ? DROP_PORT_BLOCKED : drop ?: check_frame(skb, meta, config)))
		return drop;
	if (meta->port.segment && !same_mac(&meta->packet.ethernet.source, &meta->port.mac))
		learn_mac(skb, meta);
	set_connection_key(skb, meta, OUT);
	return PASS;
}

/* Decides a packet that `admit_frame` has let in, executes that, and sends the packet on. */
static __always_inline int egress(struct __sk_buff *skb)
{
	struct pkt_meta *meta = get_pkt_meta();
	struct config *config = get_config();

	if (!meta || !config)
		return TC_ACT_SHOT;

	struct flow *flow = find_any_flow(meta);

	if (!load_action(flow)) {
		int outcome = run_egress_stages(skb, meta, &flow);

		if (outcome > DECIDED)
			return end_egress(skb, outcome);
		record_of(meta)->action.verdict = outcome == DECIDED ? PASS : outcome;
		if (holds_fragment(skb, meta))
			return TC_ACT_STOLEN;
		store_action(flow);
	}

	int drop = execute(skb, flow);

	return drop ? end_egress(skb, drop) : send(skb, meta, config);
}
