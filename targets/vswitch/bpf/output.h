/* SPDX-License-Identifier: MIT OR GPL-2.0-only */
/* The ways by which an outbound packet leaves the pipeline. Each function returns a tc action or TO_RECEIVER. */
#pragma once
#include "encap.h"
#include "flood.h"
#include "ingress.h"
#include "service_link.h"
#include "vlan.h"

/* Sends a reply back out of the port that the packet came from, and counts it. */
static __always_inline int send_back(struct __sk_buff *skb, __u64 nic)
{
	count_unparsed(nic, IN, skb->len, PASS);
	return send_to_port(skb, skb->ifindex);
}

/*
 * Ends a packet that does not reach its output. `outcome` is a reason to drop or an `enum outcome`. In a virtual
 * network, the router answers some drops with an ICMP error.
 */
__noinline int end_egress(struct __sk_buff *skb, int outcome)
{
	struct pkt_meta *meta = get_pkt_meta();
	struct config *config = get_config();

	if (!meta || !config)
		return TC_ACT_SHOT;
	if (outcome == CONSUMED)
		return TC_ACT_STOLEN;
	if (outcome == SHAPED_FIRST) {
		/* The packet waits in its NIC's class. Afterwards `from_shaper` starts its egress again. */
		skb->priority = meta->port.class;
		skb->mark = skb->ifindex;
		return bpf_redirect(config->shaper_ifindex, 0);
	}
	if (outcome != ANSWERED_IN_PLACE) {
		__u64 error = error_for(&meta->packet.ip, outcome, meta->exit_mtu ?: tenant_mtu(config, record_of(meta)->action.steps));
		bool is_refused_by_router = outcome == DROP_NO_SERVICE && record_of(meta)->action.output == OUTPUT_ROUTER &&
					    !is_icmp(&meta->packet.ip) && !(meta->packet.ip.tcp_flags & TCP_RST);
		bool has_error = outcome == DROP_TOO_BIG || outcome == DROP_TTL_EXPIRED || outcome == DROP_NO_ROUTE || is_refused_by_router;

		count_drop(meta->port.nic, OUT, &meta->packet, outcome);
		if (!has_error || meta->port.segment || !load_policy() ||
		    !make_icmp_error(skb, &meta->packet, &config->router,
				     is_refused_by_router ? &meta->packet.ip.destination : &meta->address.router, error))
			return TC_ACT_SHOT;
	}
	return send_back(skb, meta->port.nic);
}

static __always_inline int send_to_uplink(struct __sk_buff *skb, const struct pkt_meta *meta, const struct config *config)
{
	skb->mark = 0;
	/* A packet for this host itself has no next hop, and enters the host's stack. */
	if (is_this_host(config, &meta->packet.ip.destination))
		return bpf_redirect(config->uplink_ifindex, BPF_F_INGRESS);
	if (!meta->exit.ifindex)
		return bpf_redirect_neigh(default_link(config, &meta->packet.ip.destination), NULL, 0, 0);

	struct bpf_redir_neigh hop;

	read_next_hop(&hop, &meta->exit);
	return bpf_redirect_neigh(meta->exit.ifindex, &hop, sizeof(hop), 0);
}

static __always_inline int send_to_tunnel(struct __sk_buff *skb, struct pkt_meta *meta, const struct config *config)
{
	const struct forwarding *to = &record_of(meta)->forwarding;
	int action = encap_and_send(skb);

	if (action == TC_ACT_REDIRECT)
		return action;

	int drop = action == TC_ACT_UNSPEC ? encapsulate(skb, &to->host, to->vni, to->ipsec_id, tunnel_tos(meta, config)) : DROP_KERNEL_ERROR;

	return drop ? end_egress(skb, drop) : bpf_redirect(config->tunnel_ifindex, 0);
}

static __always_inline int send_to_nic(struct pkt_meta *meta, const struct fdb_entry *fdb)
{
	const struct action_record *record = record_of(meta);

	meta->decisions.outbound = *record;
	meta->packet.is_balanced = is_to_vip(record);
	meta->return_path = (struct return_path){ record->forwarding.vni, record->forwarding.ipsec_id, .is_local = true };
	return to_receiver(meta, fdb);
}

/* Bridges a frame to a local port, or tags it and sends it out of the uplink. A broadcast goes to both. */
static __always_inline int send_to_vlan(struct __sk_buff *skb, struct pkt_meta *meta, const struct config *config)
{
	const struct mac *to = &meta->packet.ethernet.destination;
	struct fdb_entry *fdb = is_multicast_mac(to) ? NULL : find_on_vlan(meta->port.segment, to);
	__u32 segment = meta->port.segment;

	if (fdb)
		return send_to_nic(meta, fdb);
	if (is_multicast_mac(to))
		flood(skb, segment, 0, 0);
	skb->mark = 0;
	if (segment & VLAN_ID && bpf_skb_vlan_push(skb, bpf_htons(ETH_P_8021Q), segment & VLAN_ID))
		return end_egress(skb, DROP_KERNEL_ERROR);
	return bpf_redirect(link_of_vlan(config, segment & VLAN_ID), 0);
}

/* Sends a packet to any output but a tunnel. */
__noinline int send_locally(struct __sk_buff *skb)
{
	struct pkt_meta *meta = get_pkt_meta();
	struct config *config = get_config();

	if (!meta || !config)
		return TC_ACT_SHOT;

	const struct forwarding *to = &record_of(meta)->forwarding;
	struct fdb_entry *fdb;
	int outcome;

	switch (record_of(meta)->action.output) {
	case OUTPUT_NIC:
		fdb = find_station(meta, to->vni, &to->mac);
		if (fdb && fdb->nic)
			return send_to_nic(meta, fdb);
		outcome = DROP_NO_NEIGHBOUR;
		break;
	case OUTPUT_UPLINK:
		return send_to_uplink(skb, meta, config);
	case OUTPUT_VLAN:
		return send_to_vlan(skb, meta, config);
	case OUTPUT_FLOOD:
		flood(skb, to->vni, config->tunnel_ifindex, tunnel_tos(meta, config));
		return TC_ACT_STOLEN;
	case OUTPUT_SERVICE:
		if (!(outcome = address_to_service(skb, &meta->packet.ip, to->alias)))
			return bpf_redirect_peer(config->service_ifindex, 0);
		break;
	default:
		outcome = serve_router(skb, &meta->packet);
	}
	return end_egress(skb, outcome);
}

/* Sends a packet to its action's output. */
static __always_inline int send(struct __sk_buff *skb, struct pkt_meta *meta, const struct config *config)
{
	if (record_of(meta)->action.output == OUTPUT_TUNNEL)
		return send_to_tunnel(skb, meta, config);
	return send_locally(skb);
}
