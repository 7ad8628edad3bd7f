/* SPDX-License-Identifier: MIT OR GPL-2.0-only */
/*
 * Executes an action record, whether the stages have just filled it or it comes from the flow. All that must happen for
 * each packet happens here, so it is the same for both.
 */
#pragma once
#include "flow.h"
#include "meter.h"
#include "mirror.h"
#include "port_security.h"
#include "rewrite.h"
#include "router.h"
#include "underlay.h"

#define STEPS_MTU (STEP_TENANT_MTU | STEP_IPSEC_MTU | STEP_UPLINK_MTU)

/* Makes sure that `pkt_meta` has the entry of the NIC's address, which a cached action has not needed so far. */
__noinline int load_policy(void)
{
	struct pkt_meta *meta = get_pkt_meta();

	if (!meta || meta->has_address)
		return meta != NULL;

	const struct flow_key *key = key_of(meta);
	struct address *address = find_address(key->nic, &key->local) ?: find_wildcard(key->nic, &key->local);

	if (address)
		set_policy(meta, address);
	return address != NULL;
}

/* The MTU of tenants' packets, less the room for IPsec if they may be encrypted. */
static __always_inline __u32 tenant_mtu(const struct config *config, __u16 steps)
{
	return steps & STEP_IPSEC_MTU ? config->mtu - IPSEC_OVERHEAD : config->mtu;
}

static __always_inline bool is_too_big(struct __sk_buff *skb, const struct packet *packet, const struct config *config, __u16 steps)
{
	if (steps & STEP_UPLINK_MTU)
		return wire_length(skb, packet) > config->uplink_mtu;
	/* If Don't Fragment is clear, the kernel fragments the outer packet. It can do so only for VXLAN over IPv4. */
	return wire_length(skb, packet) > tenant_mtu(config, steps) && !(packet->ip.may_fragment && config->flags & FRAGMENTS_TUNNELS);
}

/* STEP_DNAT and STEP_SNAT. Returns 0 on success. */
__noinline int translate(struct __sk_buff *skb)
{
	struct pkt_meta *meta = get_pkt_meta();

	if (!meta)
		return -1;

	const struct action_record *record = record_of(meta);
	const struct flow_key *key = &record->key;
	struct datagram *ip = &meta->packet.ip;
	bool changes_remote = record->public.flags & (HAIRPIN | MAPS_CLIENT_PORT), is_hairpin = record->public.flags & HAIRPIN;

	if (record->direction == IN)
		return rewrite(skb, ip, DESTINATION, &key->local, key->local_port) ||
		       (changes_remote && rewrite(skb, ip, SOURCE, is_hairpin ? &key->remote : &ip->source, key->remote_port));
	return rewrite(skb, ip, SOURCE, &record->public.address, record->public.port) ||
	       (changes_remote && rewrite(skb, ip, DESTINATION, is_hairpin ? &key->local : &ip->destination,
					  is_hairpin ? SAME_PORT : record->client_port));
}

static __always_inline void send_copies(struct __sk_buff *skb, struct pkt_meta *meta, __u16 steps)
{
	if (!load_policy())
		return;
	if (steps & STEP_MIRROR_0)
		copy_to_collector(skb, &meta->packet, meta->address.mirror[0], meta->address.nic);
	if (steps & STEP_MIRROR_1)
		copy_to_collector(skb, &meta->packet, meta->address.mirror[1], meta->address.nic);
}

static __always_inline bool exceeds_storm_limit(const struct pkt_meta *meta)
{
	const struct port *port = &meta->port;

	return port->storm_limit && !within_rate(port->nic, RATE_BROADCAST, port->storm_limit, meta->packet.segments);
}

/* Whether the internal load balancer has chosen the receiver. */
static __always_inline bool is_to_vip(const struct action_record *record)
{
	return record->action.conditions & IF_SAME_SECOND;
}

/*
 * Takes the steps of the action. Returns PASS if the packet is ready for the action's output, and otherwise SHAPED_FIRST
 * or a reason to drop.
 */
__noinline int execute(struct __sk_buff *skb, struct flow *flow)
{
	struct pkt_meta *meta = get_pkt_meta();
	struct config *config = get_config();

	if (!meta || !config)
		return DROP_KERNEL_ERROR;

	struct action_record *record = record_of(meta);
	struct packet *packet = &meta->packet;
	__u16 steps = record->action.steps;
	int drop;

	record->is_executed = true;
	if (steps & STEP_SHAPE && skb->mark != MARK_SHAPED)
		return SHAPED_FIRST;
	if (steps & STEP_TRACK && flow)
		refresh_flow(flow, &packet->ip, record->direction == IN, meta->time);
	if (steps & STEP_DNAT && translate(skb))
		return DROP_KERNEL_ERROR;
	if (packet->is_balanced && (steps & STEP_DNAT || is_search(&packet->ethernet.source)) &&
	    bpf_skb_store_bytes(skb, offsetof(struct ethernet, source), &config->router, sizeof(config->router), 0))
		return DROP_KERNEL_ERROR;
	if (steps & STEPS_MTU && is_too_big(skb, packet, config, steps))
		return DROP_TOO_BIG;
	if (steps & (STEP_MIRROR_0 | STEP_MIRROR_1))
		send_copies(skb, meta, steps);
	if (steps & STEP_CHECK_TTL && packet->ip.ttl <= 1)
		return DROP_TTL_EXPIRED;
	if (record->action.verdict)
		return record->action.verdict;
	if (record->action.output == OUTPUT_UPLINK && (drop = route_translated(skb)))
		return drop;
	if ((steps & STEP_SNAT && translate(skb)) ||
	    (steps & STEP_ROUTE && forward_hop(skb, packet, is_to_vip(record) ? &config->balancer : &config->router, &record->forwarding.mac)))
		return DROP_KERNEL_ERROR;
	if (steps & (STEP_DNAT | STEP_SNAT) && may_have_mss(&packet->ip) && !(record->public.flags & INTERNAL))
		clamp_mss(skb, &packet->ip, config->public_mtu);
	if (steps & STEP_STORM_LIMIT && exceeds_storm_limit(meta))
		return DROP_STORM_LIMIT;
	if (steps & (STEP_BILLED | STEP_UNBILLED))
		add_to_meter(record, packet);
	if (steps & STEP_SET_DSCP)
		return set_tos(skb, &packet->ip, meta->port.dscp << 2 | (packet->ip.tos & ECN_MASK));
	return PASS;
}
