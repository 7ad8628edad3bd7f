// SPDX-License-Identifier: MIT OR GPL-2.0-only
/*
 * The host switch's entry points. Each finds out whose packet it has, and hands it to the pipeline: `egress` for what a
 * NIC sends, and `ingress` for what it receives. There, stages decide and fill an action record, which `execute`
 * carries out. A flow caches its action, so that its later packets skip the stages.
 *
 * No packet from a guest reaches the host's own stack, except the replies to what the host has sent to a VIP.
 */
#include "decap.h"
#include "egress.h"
#include "flow_import.h"

char LICENSE[] SEC("license") = "Dual MIT/GPL";

_Static_assert(4 * DROP_REASONS <= 3 * DROP_SLOTS, "each reason has a counter, and a quarter of them are free");
/* `parse_packet`'s errors are used as reasons to drop. */
_Static_assert((int)DROP_MALFORMED == MALFORMED && (int)DROP_NOT_IP == NOT_IP, "a flaw is a reason to drop");

/* The ingress of a port: every packet that a guest sends. */
SEC("classifier")
int from_port(struct __sk_buff *skb)
{
	struct pkt_meta *meta = new_pkt_meta();
	struct config *config = get_config();
	__u32 ifindex = skb->ifindex;

	if (!meta || !config)
		return TC_ACT_SHOT;
	if (is_released(skb)) {
		if (!restore_fragment(skb, &meta->held) || meta->held.direction != OUT)
			return TC_ACT_SHOT;
		/* It was counted and shaped before it was held. */
		skb->mark = MARK_SHAPED;
	}

	int drop = parse_frame(skb);
	struct port *port = cached_port(&ifindex);

	if (!port) {
		count(NODE, OUT, skb->len, &meta->packet, DROP_PORT_BLOCKED);
		return TC_ACT_SHOT;
	}
	meta->port = *port;
	if (skb->mark != MARK_SHAPED)
		count(port->nic, OUT, skb->len, &meta->packet, PASS);
	return egress(skb, meta, config, port->flags & BLOCKED ? DROP_PORT_BLOCKED : drop ?: check_frame(skb, meta, config));
}

/*
 * Answers ARP and neighbour discovery from a VXLAN peer that does not run southd. `first` is the flood list's first
 * entry, and `port` its port.
 */
static __always_inline int serve_peer(struct __sk_buff *skb, const struct packet *packet, const struct ip *host, __u32 vni,
				      const struct flood *first, const struct port *port, __u32 tunnel_ifindex)
{
	if (!port || serve_link(skb, packet, &(struct requester){ port->network, vni, packet->ethernet.source }) != ANSWERED_IN_PLACE ||
	    encapsulate(skb, host, vni, first->seal, 0))
		return TC_ACT_STOLEN;
	return bpf_redirect(tunnel_ifindex, 0);
}

static __always_inline int drop_from_tunnel(struct __sk_buff *skb, __u64 nic, const struct packet *packet, enum drop drop)
{
	count(nic, IN, skb->len, packet, drop);
	return TC_ACT_SHOT;
}

/* Handles a packet that has come through a tunnel from the sender in `pkt_meta`. `ecn` is the outer header's field. */
static __always_inline int receive_from_tunnel(struct __sk_buff *skb, struct pkt_meta *meta, const struct config *config,
					       __u32 vni, __u32 ecn)
{
	struct packet *packet = &meta->packet;
	const struct ip *host = &meta->sender;
	__u32 *kind = vni ? cached_node(host) : NULL;
	int drop = parse_frame(skb);

	if (!kind)
		drop = DROP_UNKNOWN_NODE;
	else if (!drop && ecn & ECT_1 && !is_arp(packet))
		drop = merge_ecn(skb, &packet->ip, ecn);
	if (drop || !kind)
		return drop_from_tunnel(skb, NODE, packet, drop);
	packet->is_from_mux = *kind == MUX_NODE;

	bool is_copy = same_mac(&packet->ethernet.source, &config->mirror);
	bool is_discovery = !is_copy && is_link_control(packet) && packet->ip.icmp_type != ROUTER_ADVERTISEMENT;

	if (is_discovery || is_multicast_mac(&packet->ethernet.destination)) {
		struct flood *first = bpf_map_lookup_elem(&floods, &(struct flood_key){ .vni = vni });

		if (!first)
			return TC_ACT_STOLEN;
		if (!matches_ipsec_mark(skb, first->seal))
			return drop_from_tunnel(skb, NODE, packet, DROP_NOT_ENCRYPTED);

		struct port *port = is_discovery ? bpf_map_lookup_elem(&ports, &first->ifindex) : NULL;

		if (is_discovery && !(port && is_guests_discovery(skb, port->network)))
			return serve_peer(skb, packet, host, vni, first, port, config->tunnel_ifindex);
		if (is_multicast_mac(&packet->ethernet.destination)) {
			flood(skb, vni, 0, 0);
			return TC_ACT_STOLEN;
		}
	}

	struct fdb_entry *fdb = cached_fdb_entry(&(struct fdb_key){ vni, packet->ethernet.destination });

	if (fdb && fdb->flags & REQUIRES_IPSEC && !passes_ipsec_check(skb, host, &packet->ip.destination, fdb))
		return drop_from_tunnel(skb, fdb->nic, packet, DROP_NOT_ENCRYPTED);
	if (fdb && fdb->nic && !is_copy)
		return deliver_to(skb, meta, fdb);
	if (fdb && fdb->flags & IS_COLLECTOR && fdb->ifindex) {
		count_copy(fdb->nic, skb, packet);
		return send_to_port(skb, fdb->ifindex);
	}
	return drop_from_tunnel(skb, NODE, packet, DROP_NO_NEIGHBOUR);
}

/* The tunnel device's ingress: packets from other hosts and from MUXes, and inbound fragments that were held. */
SEC("classifier")
int from_tunnel(struct __sk_buff *skb)
{
	struct pkt_meta *meta = new_pkt_meta();
	struct config *config = get_config();

	if (!meta || !config)
		return TC_ACT_SHOT;
	if (skb->mark == MARK_NVGRE_OUT) {
		skb->mark = 0;
		return bpf_redirect_neigh(config->uplink_ifindex, NULL, 0, 0);
	}
	if (is_released(skb)) {
		if (!restore_fragment(skb, &meta->held) || meta->held.direction != IN || parse_frame(skb))
			return TC_ACT_SHOT;
		meta->packet.is_from_mux = meta->held.is_from_mux;
		return deliver_to(skb, meta, &meta->held.nic);
	}

	__u32 ecn = NOT_ECT, vni = decapsulate(skb, config, &meta->sender, &ecn);

	return receive_from_tunnel(skb, meta, config, vni, ecn);
}

/*
 * Bridges a frame from the uplink to local NICs. The host's own stack gets broadcasts too, and all frames for no NIC.
 */
__noinline int from_vlan(struct __sk_buff *skb)
{
	__u32 tag = skb->vlan_tci, is_tagged = skb->vlan_present;
	struct flood_key first = { .vni = ON_VLAN | (is_tagged ? tag & VLAN_ID : 0) };
	struct ethernet ethernet;
	const struct mac *to = &ethernet.destination;

	if ((is_tagged && skb->vlan_proto != bpf_htons(ETH_P_8021Q)) || !bpf_map_lookup_elem(&floods, &first) ||
	    bpf_skb_load_bytes(skb, 0, &ethernet, sizeof(ethernet)))
		return TC_ACT_UNSPEC;
	unlearn_mac(first.vni, &ethernet.source);

	struct fdb_entry *fdb = is_multicast_mac(to) ? NULL : find_on_vlan(first.vni, to);

	if ((!fdb && !is_multicast_mac(to)) || (is_tagged && bpf_skb_vlan_pop(skb)))
		return TC_ACT_UNSPEC;
	if (fdb) {
		struct pkt_meta *meta = new_pkt_meta();

		if (!meta)
			return TC_ACT_SHOT;

		enum drop error = parse_frame(skb);

		if (!error)
			return deliver_to(skb, meta, fdb);
		count(fdb->nic, IN, skb->len, &meta->packet, error);
		return TC_ACT_SHOT;
	}

	__u32 mark = skb->mark;

	flood(skb, first.vni, 0, 0);
	skb->mark = mark;
	return is_tagged && bpf_skb_vlan_push(skb, bpf_htons(ETH_P_8021Q), tag) ? TC_ACT_SHOT : TC_ACT_UNSPEC;
}

/* The uplink's ingress: tunnel packets, and the frames of logical networks. */
SEC("classifier")
int from_uplink(struct __sk_buff *skb)
{
	struct config *config = get_config();

	if (!config)
		return TC_ACT_UNSPEC;

	int found = config->flags & TUNNELS_IN_BPF ? decap(skb) : 0;

	if (found) {
		struct pkt_meta *meta = new_pkt_meta();

		if (!meta || found == DECAP_FAILED)
			return drop_from_tunnel(skb, NODE, &(struct packet){ .segments = 1 }, DROP_KERNEL_ERROR);
		return receive_from_tunnel(skb, meta, config, found & SEGMENT_MASK, found >> DECAP_ECN_SHIFT);
	}

	int action = config->flags & USES_NVGRE ? nvgre_decap(skb) : TC_ACT_UNSPEC;

	return action == TC_ACT_UNSPEC ? from_vlan(skb) : action;
}

/* A port's egress. It drops the host's own packets, and applies the ingress policy to flooded copies. */
SEC("classifier")
int to_port(struct __sk_buff *skb)
{
	__u32 ifindex = skb->ifindex, vni = skb->mark & SEGMENT_MASK;

	if ((skb->mark & ~SEGMENT_MASK) != MARK_FROM_SWITCH || !skb->ingress_ifindex) {
		count(NODE, OUT, skb->len, &(struct packet){ .segments = 1 }, DROP_FROM_HOST);
		return TC_ACT_SHOT;
	}
	skb->mark = 0;
	if (!vni)
		return TC_ACT_UNSPEC;

	struct port *port = bpf_map_lookup_elem(&ports, &ifindex);
	struct fdb_entry *fdb = port ? fdb_lookup(vni, &port->mac) : NULL;
	struct pkt_meta *meta = new_pkt_meta();

	if (!fdb || !meta || parse_frame(skb))
		return TC_ACT_SHOT;
	meta->receiver = *fdb;
	return ingress(skb, meta) ? TC_ACT_SHOT : TC_ACT_UNSPEC;
}

/* The service link's ingress: the agent's DNS replies, which bypass the ACLs, and its health checks. */
SEC("classifier")
int from_service(struct __sk_buff *skb)
{
	struct pkt_meta *meta = new_pkt_meta();
	struct config *config = get_config();

	if (!meta || !config || parse_frame(skb) || meta->packet.ip.kind != HAS_PORTS || !address_to_guest(skb, meta, config))
		return TC_ACT_SHOT;
	if (meta->packet.ip.source_port != bpf_htons(DNS_PORT))
		return deliver(skb);
	count(meta->receiver.nic, IN, skb->len, &meta->packet, PASS);
	return enter_port(skb, &meta->receiver);
}

/* The ingress of the shaper's far end. It returns a shaped packet to its port, whose index is in the mark. */
SEC("classifier")
int from_shaper(struct __sk_buff *skb)
{
	__u32 ifindex = skb->mark;

	skb->mark = MARK_SHAPED;
	return bpf_map_lookup_elem(&ports, &ifindex) ? bpf_redirect(ifindex, BPF_F_INGRESS) : TC_ACT_SHOT;
}

/*
 * Injects a frame that the agent has built. It is never attached. The agent test-runs it with a port's index in
 * `priority`. With a mark the frame is sent to the guest, and without one it enters the switch as if from the guest.
 */
SEC("classifier")
int inject(struct __sk_buff *skb)
{
	__u32 ifindex = skb->priority, flags = skb->mark ? 0 : BPF_F_INGRESS;
	struct port *port = flags ? NULL : bpf_map_lookup_elem(&ports, &ifindex);

	if (port)
		count(port->nic, IN, skb->len, &(struct packet){ .segments = 1 }, PASS);
	skb->priority = 0;
	skb->mark = flags ? 0 : MARK_FROM_SWITCH;
	return bpf_clone_redirect(skb, ifindex, flags);
}

/* Counts the held fragments whose time is up. It is never attached. The agent test-runs it. */
SEC("classifier")
int expire_held(struct __sk_buff *skb)
{
	return expire_held_fragments();
}
