// SPDX-License-Identifier: MIT OR GPL-2.0-only
/*
 * The MUX's entry points. The XDP program selects the back end of every packet for a VIP, and encapsulates and sends
 * most of them itself. Replies bypass the MUX (DSR). A packet takes the slow path, through tc, if it needs the kernel
 * for a route or a neighbour, for fragmentation, or for an ICMP error.
 */
#include "bpf/include/add_counts.h"
#include "bpf/include/nvgre.h"
#include "bpf/include/icmp_reply.h"
#include "drops/bpf/report.h"
#include "vip_lookup.h"
#include "encap.h"

char LICENSE[] SEC("license") = "Dual MIT/GPL";

_Static_assert(DROP_REASONS <= DROP_SLOTS, "each reason has a counter");

ADD_COUNTS(vips)
ADD_COUNTS(totals)

/* The counters of a packet's VIP, and of its address family. */
struct vip_counters {
	struct traffic *vip;
	struct traffic *family;
};

#define COUNT(counters, field, amount) ((counters).vip->field += (amount), (counters).family->field += (amount))

/* Whether a frame has this machine's MAC and a VIP as its destination. If so, it finds the `counters`. */
static __always_inline bool is_for_vip(void *frame, enum hook hook, const struct config *config, struct datagram *ip,
				       struct vip_counters *counters)
{
	struct ethernet buffer;
	const struct ethernet *ethernet = header_pointer(frame, hook, 0, &buffer, sizeof(buffer));
	struct ip to = ipv4_mapped(0);

	if (!ethernet || !same_mac(&ethernet->destination, &config->mac))
		return false;

	__u32 family = ip->is_ipv6 = ethernet->type == bpf_htons(ETH_P_IPV6);

	if (family ? load_bytes(frame, hook, ETH_HLEN + offsetof(struct ipv6hdr, daddr), &to, sizeof(to)) :
		     ethernet->type != bpf_htons(ETH_P_IP) ||
			     load_bytes(frame, hook, ETH_HLEN + offsetof(struct iphdr, daddr), &to.word[3], sizeof(__be32)))
		return false;
	return (counters->vip = bpf_map_lookup_elem(&vips, &to)) && (counters->family = bpf_map_lookup_elem(&totals, &family));
}

static __always_inline void count_drop(struct vip_counters *counters, const struct datagram *ip, __u64 drop)
{
	KEEP_BOUNDS_CHECK(drop);
	if (drop < DROP_SLOTS)
		COUNT(*counters, drops[drop], 1);
	report_drop(ip, 0, drop, true);
}

/*
 * Whether this may be a GRO packet. In generic XDP, a device below the uplink may have merged several packets into one.
 * XDP cannot tell, and the kernel cannot segment it again under outer headers that it did not write.
 */
static __always_inline bool may_be_merged(const struct datagram *ip, const struct config *config)
{
	return !config->is_native && ip->end > ip->payload;
}

/* The fast path: XDP on the uplink. */
SEC("xdp")
int southd_mux(struct xdp_md *frame)
{
	struct config *config = get_config();
	struct pkt_meta *meta = get_pkt_meta();
	struct selection selection = {};
	struct datagram ip = {};
	struct vip_counters counters;

	if (!config || !meta || !is_for_vip(frame, XDP, config, &ip, &counters))
		return XDP_PASS;
	meta->generation = cache_generation();

	__u64 time = ticks();
	__u32 length = frame_length(frame, XDP), seconds = time / TICKS_PER_SECOND;
	enum parse_result error = ip.is_ipv6 ? parse_in_xdp(frame, ETH_HLEN, &ip) : read_datagram(frame, XDP, ETH_HLEN, &ip);
	enum drop drop = error ? DROP_MALFORMED : lookup_vip(frame, XDP, meta, &ip, seconds, &selection);
	struct backend *backend = drop ? NULL : cached_backend(&meta->backends, meta->generation, &selection.backend);

	COUNT(counters, packets, 1);
	COUNT(counters, bytes, length);
	if (is_syn(&ip))
		COUNT(counters, syn, 1);
	if (selection.event) {
		COUNT(counters, opened, selection.event == CT_OPENED);
		COUNT(counters, held, selection.event == CT_CONFIRMED);
		COUNT(counters, not_held, selection.event == CT_REFUSED);
	}
	if (!backend) {
		count_drop(&counters, &ip, drop ?: DROP_NO_BACKEND);
		return XDP_DROP;
	}
	/* All fragments take the slow path, so that a small one cannot overtake a large one. */
	if (ip.frag != UNFRAGMENTED || length - ETH_HLEN + overhead(&backend->host, config) > config->mtu || may_be_merged(&ip, config))
		return XDP_PASS;

	struct next_hop *hop = find_next_hop(meta, &backend->host, time);

	return hop ? xdp_encap(frame, length, &ip, backend, hop, config) : XDP_PASS;
}

__noinline int lookup_vip_in_tc(struct __sk_buff *skb, struct selection *selection)
{
	struct pkt_meta *meta = get_pkt_meta();

	if (!meta || !selection)
		return DROP_KERNEL_ERROR;
	meta->generation = cache_generation();
	return lookup_vip(skb, TC, meta, &meta->packet.ip, now(), selection);
}

/* Sets the inner MACs and the tunnel metadata for a back end. */
__noinline int send_by_tunnel(struct __sk_buff *skb, const struct backend *backend, const struct config *config, __u32 tos)
{
	if (!backend || !config || !config->tunnel_ifindex)
		return DROP_KERNEL_ERROR;

	struct mac macs[2] = { backend->mac, config->router };

	if (bpf_skb_store_bytes(skb, 0, macs, sizeof(macs), 0) ||
	    set_tunnel(skb, &backend->host, backend->vni, tos, &config->source4, &config->source6))
		return DROP_KERNEL_ERROR;
	return PASS;
}

/* The slow path: tc on the uplink's ingress. It sends through the VXLAN device what XDP has passed up. */
SEC("classifier")
int by_kernel(struct __sk_buff *skb)
{
	struct config *config = get_config();
	struct selection selection = {};
	struct pkt_meta *meta = get_pkt_meta();
	struct vip_counters counters;

	if (!config || !meta)
		return TC_ACT_UNSPEC;

	struct packet *packet = &meta->packet;

	*packet = (struct packet){};
	if (!is_for_vip(skb, TC, config, &packet->ip, &counters))
		return TC_ACT_UNSPEC;

	enum drop drop = parse_packet(skb, packet) ? DROP_MALFORMED : lookup_vip_in_tc(skb, &selection);
	__u64 id = selection.backend;
	struct backend *backend = drop ? NULL : bpf_map_lookup_elem(&backends, &id);

	COUNT(counters, by_kernel, 1);
	if (!backend) {
		count_drop(&counters, &packet->ip, drop ?: DROP_NO_BACKEND);
		return TC_ACT_SHOT;
	}

	__u32 mtu = config->mtu - overhead(&backend->host, config);

	/* If Don't Fragment is clear, the kernel fragments the outer packet. It can do so only for VXLAN over IPv4. */
	if (wire_length(skb, packet) > mtu && !(packet->ip.may_fragment && is_ipv4(&backend->host) && !config->uses_nvgre)) {
		count_drop(&counters, &packet->ip, DROP_TOO_BIG);
		if (!make_icmp_error(skb, packet, &config->mac, &packet->ip.destination, too_big(&packet->ip, mtu)))
			return TC_ACT_SHOT;
		return bpf_redirect(skb->ifindex, 0);
	}
	if (!(drop = send_by_tunnel(skb, backend, config, outer_tos(&packet->ip, config->copies_dscp))))
		return bpf_redirect(config->tunnel_ifindex, 0);
	count_drop(&counters, &packet->ip, drop);
	return TC_ACT_SHOT;
}

/* The tunnel device's egress. It is attached only when NVGRE is in use. */
SEC("classifier")
int to_tunnel(struct __sk_buff *skb)
{
	struct config *config = get_config();

	return config && nvgre_encap(skb) == ENCAP_DONE ? bpf_redirect_neigh(config->uplink_ifindex, NULL, 0, 0) : TC_ACT_SHOT;
}

/* The tunnel device's ingress. A MUX accepts no tunnel packets. */
SEC("classifier")
int discard(struct __sk_buff *skb)
{
	return TC_ACT_SHOT;
}
