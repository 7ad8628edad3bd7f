// SPDX-License-Identifier: MIT OR GPL-2.0-only
/*
 * The host switch's entry points. Each finds out whose packet it has, and hands it to the pipeline: `egress` for what a
 * NIC sends, and `ingress` for what it receives. There, stages decide and fill an action record, which `execute`
 * carries out. A flow caches its action, so that its later packets skip the stages.
 *
 * No packet from a guest reaches the host's own stack, except the replies to what the host has sent to a VIP.
 */
#define READS_SCTP_PORTS
#include "direct.h"
#include "egress.h"
#include "flow_import.h"
#include "receive.h"

char LICENSE[] SEC("license") = "Dual MIT/GPL";

_Static_assert(4 * DROP_REASONS <= 3 * DROP_SLOTS, "each reason has a counter, and a quarter of them are free");
/* `parse_packet`'s errors are used as reasons to drop. */
_Static_assert((int)DROP_MALFORMED == MALFORMED && (int)DROP_NOT_IP == NOT_IP, "a flaw is a reason to drop");

/* The ingress of a port: every packet that a guest sends. */
SEC("classifier")
int from_port(struct __sk_buff *skb)
{
	int outcome = admit_frame(skb);

	return finish(skb, outcome ? end_egress(skb, outcome) : egress(skb));
}

/* The tunnel device's ingress: packets from other hosts and from MUXes, and inbound fragments that were held. */
SEC("classifier")
int from_tunnel(struct __sk_buff *skb)
{
	struct config *config = get_config();

	if (config && skb->mark == MARK_NVGRE_OUT) {
		skb->mark = 0;
		return route_outer_packet(skb, config->tunnel_ifindex, config->uplink_ifindex);
	}

	int action = is_released(skb) ? receive_released(skb) :
		     skb->mark == MARK_RETURNED ? receive_returned(skb) : receive_from_tunnel(skb, read_tunnel_metadata(skb));

	return finish(skb, take_answer(skb, action));
}

/* An uplink's ingress: tunnel packets, packets for NICs' public sides, and the frames of logical networks. */
SEC("classifier")
int from_uplink(struct __sk_buff *skb)
{
	struct config *config = get_config();

	if (!config)
		return TC_ACT_UNSPEC;

	int tunnel = config->flags & TUNNELS_IN_BPF ? decap(skb) : 0, action;

	if (tunnel == DECAP_FAILED) {
		count_unparsed(NODE, IN, skb->len, DROP_KERNEL_ERROR);
		return TC_ACT_SHOT;
	}
	if (tunnel)
		action = take_answer(skb, receive_from_tunnel(skb, tunnel));
	else
		action = config->flags & USES_NVGRE ? nvgre_decap(skb) : TC_ACT_UNSPEC;
	if (action == TC_ACT_UNSPEC && config->flags & TAKES_DIRECT)
		action = receive_direct(skb);
	return finish(skb, action == TC_ACT_UNSPEC ? receive_from_vlan(skb) : action);
}

/* The ingress of a link that leads outside and is no uplink. */
SEC("classifier")
int from_outside(struct __sk_buff *skb)
{
	return finish(skb, receive_direct(skb));
}

/* A port's egress. It drops the host's own packets, and applies the ingress policy to flooded copies. */
SEC("classifier")
int to_port(struct __sk_buff *skb)
{
	__u32 ifindex = skb->ifindex, vni = skb->mark & SEGMENT_MASK;

	if ((skb->mark & ~SEGMENT_MASK) != MARK_FROM_SWITCH || !skb->ingress_ifindex) {
		count_unparsed(NODE, OUT, skb->len, DROP_FROM_HOST);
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
		count_unparsed(port->nic, IN, skb->len, PASS);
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
