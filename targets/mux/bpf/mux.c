// SPDX-License-Identifier: MIT OR GPL-2.0-only
/*
 * The MUX's entry points. The XDP program selects the back end of every packet for a VIP, and encapsulates and sends
 * most of them itself. Replies bypass the MUX (DSR). A packet takes the slow path, through tc, if it needs the kernel
 * for a route or a neighbour, for fragmentation, or for an ICMP error.
 */
#define READS_SCTP_PORTS
#include "bpf/include/fib.h"
#include "bpf/include/nvgre.h"
#include "bpf/include/icmp_reply.h"
#include "encap.h"
#include "flow_cache.h"
#include "fragments.h"
#include "second_chance.h"
#include "vip_lookup.h"

char LICENSE[] SEC("license") = "Dual MIT/GPL";

_Static_assert(DROP_REASONS <= DROP_SLOTS, "each reason has a counter");

/*
 * The VIP that a frame is for, or NULL unless it has this machine's MAC and a VIP as its destination. `tag` is the size
 * of its VLAN tag. It sets the destination and the family in `ip`.
 */
static __always_inline struct vip_place *find_vip(void *frame, enum hook hook, __u32 tag, const struct config *config,
						  struct pkt_meta *meta, struct datagram *ip)
{
	struct mac mac;
	__be16 type;

	if (load_bytes(frame, hook, 0, &mac, sizeof(mac)) || (int)(meta->uplink = uplink_with(config, &mac)) < 0 ||
	    load_bytes(frame, hook, tag + offsetof(struct ethernet, type), &type, sizeof(type)))
		return NULL;
	ip->is_ipv6 = type == bpf_htons(ETH_P_IPV6);
	ip->destination = ipv4_mapped(0);
	if (ip->is_ipv6 ? load_bytes(frame, hook, tag + ETH_HLEN + offsetof(struct ipv6hdr, daddr), &ip->destination, sizeof(struct ip)) :
			  type != bpf_htons(ETH_P_IP) ||
				  load_bytes(frame, hook, tag + ETH_HLEN + offsetof(struct iphdr, daddr), &ip->destination.word[3], sizeof(__be32)))
		return NULL;
	meta->generation = cache_generation();
	return cached_vip(&meta->vips, meta->generation, &ip->destination);
}

/*
 * Removes the tag from a frame for a VIP, if that is a priority tag or the tag of one of the MUX's VLANs. Returns the
 * VLAN ID, or 0 if the frame need not get a tag back.
 */
__noinline int pop_vlan(struct xdp_md *frame)
{
	struct config *config = get_config();
	struct pkt_meta *meta = get_pkt_meta();
	struct mac macs[2];
	__be16 tag;

	if (!config || !meta || load_bytes(frame, XDP, ETH_HLEN, &tag, sizeof(tag)))
		return 0;

	__u32 vlan = bpf_ntohs(tag) & VLAN_ID;
	__u64 byte = vlan / 8;

	KEEP_BOUNDS_CHECK(byte);
	if ((vlan && !(config->vlans[byte % sizeof(config->vlans)] >> vlan % 8 & 1)) || !find_vip(frame, XDP, VLAN_TAG_SIZE, config, meta, &meta->quoted) ||
	    bpf_xdp_load_bytes(frame, 0, macs, sizeof(macs)) || bpf_xdp_adjust_head(frame, VLAN_TAG_SIZE))
		return 0;
	bpf_xdp_store_bytes(frame, 0, macs, sizeof(macs));
	return vlan;
}

/* Gives a frame a VLAN tag. Returns 0 on success. */
__noinline int push_vlan(struct xdp_md *frame, __u32 vlan)
{
	struct {
		struct mac macs[2];
		__be16 type;
		__be16 tag;
	} start = { .type = bpf_htons(ETH_P_8021Q), .tag = bpf_htons(vlan) };

	return bpf_xdp_load_bytes(frame, 0, start.macs, sizeof(start.macs)) || bpf_xdp_adjust_head(frame, -VLAN_TAG_SIZE) ||
	       bpf_xdp_store_bytes(frame, 0, &start, sizeof(start));
}

static __always_inline bool has_type(struct xdp_md *frame, __u16 type)
{
	const struct ethernet *ethernet = (void *)(long)frame->data;

	return (void *)(ethernet + 1) <= (void *)(long)frame->data_end && ethernet->type == bpf_htons(type);
}

/* Records the network that a VIP's packets go to. Fragments that it must hold are charged to that network. */
__noinline int note_tenant(__u64 tenant)
{
	struct pkt_meta *meta = get_pkt_meta();
	struct vip *vip = meta ? bpf_map_lookup_elem(&vips, &meta->packet.ip.destination) : NULL;
	struct vip_place *copy = vip ? cached_vip(&meta->vips, meta->generation, &meta->packet.ip.destination) : NULL;

	if (copy)
		copy->tenant = vip->tenant = tenant;
	return 0;
}

/*
 * Whether a packet may be more than XDP sees of it. In generic mode, a device below the uplink may have merged several
 * packets into one, which the kernel cannot segment again under outer headers that it did not write. And a VLAN tag
 * that the driver has taken off would be put back on.
 */
static __always_inline bool may_hide_more(const struct datagram *ip, const struct config *config, __u32 uplink)
{
	return !config->uplinks[uplink % MAX_UPLINKS].is_native && (ip->end > ip->payload || config->has_vlans);
}

/*
 * Sends a packet of `length` bytes to its back end, or leaves it to the slow path. It goes back out of the uplink that
 * it came by, unless the kernel's route to the host leads only by others.
 */
static __always_inline int forward_in_xdp(struct xdp_md *frame, const struct config *config, struct pkt_meta *meta,
					  const struct datagram *ip, __u32 length, const struct backend *backend, __u64 time)
{
	struct hop_key key = { backend->host, meta->uplink };

	if (length - ETH_HLEN + overhead(&backend->host, config) > config->mtu || may_hide_more(ip, config, key.uplink))
		return XDP_PASS;

	struct next_hop *hop = find_next_hop(meta, &key, time);

	if (hop && time >= hop->expires) {
		int other = config->uplink_count > 1 ? find_other_uplink(&backend->host, time) : -1;

		key.uplink = other;
		hop = other < 0 ? NULL : find_next_hop(meta, &key, time);
	}
	if (!hop)
		return XDP_PASS;

	int action = xdp_encap(frame, length, ip, backend, hop, config);

	if (action != XDP_TX)
		return action;
	if (hop->vlan && push_vlan(frame, hop->vlan))
		return XDP_ABORTED;
	return key.uplink == meta->uplink ? XDP_TX : bpf_redirect(config->uplinks[key.uplink % MAX_UPLINKS].ifindex, 0);
}

static __always_inline struct flow_place place_of_packet(const struct pkt_meta *meta, const struct datagram *ip, __u32 slot, __u64 time)
{
	return place_of(&ip->source, (__u32)ip->source_port << 16 | ip->destination_port, ip->protocol, slot, meta->generation,
			time / TICKS_PER_SECOND);
}

/* Caches the back end of the parsed packet's flow, or with 0 forgets it. */
__noinline int update_flow_cache(__u32 slot, __u64 time, __u64 backend)
{
	struct pkt_meta *meta = get_pkt_meta();

	if (meta)
		cache_flow(place_of_packet(meta, &meta->packet.ip, slot, time), backend);
	return 0;
}

static __always_inline void begin_selection(struct pkt_meta *meta, const struct vip_place *vip, __u64 time)
{
	meta->vip = *vip;
	meta->time = time;
	meta->selection = (struct selection){};
}

/* Selects the back end of the parsed packet, and tracks its connection. Returns PASS or a reason to drop. */
__noinline int lookup_vip_in_xdp(struct xdp_md *frame)
{
	struct pkt_meta *meta = get_pkt_meta();

	return meta ? lookup_vip(frame, XDP, meta, &meta->packet.ip, meta->time / TICKS_PER_SECOND, &meta->selection) : DROP_KERNEL_ERROR;
}

/* Counts the parsed packet, and what it has done to connection tracking. */
static __always_inline void count_selected(const struct config *config, const struct pkt_meta *meta, const struct selection *selection,
					   __u32 length)
{
	const struct datagram *ip = &meta->packet.ip;

	count_packet(config, meta->vip.slot, ip, length, selection->event == CT_OPENED);
	if (selection->event == CT_CONFIRMED)
		COUNT_RARE(ip, held);
	if (selection->event == CT_REFUSED)
		COUNT_RARE(ip, not_held);
}

/* Counts the parsed packet, and drops it or sends it to the back end that has been selected. */
__noinline int forward_selected(struct xdp_md *frame, __u32 drop)
{
	struct config *config = get_config();
	struct pkt_meta *meta = get_pkt_meta();

	if (!config || !meta)
		return XDP_PASS;

	const struct datagram *ip = &meta->packet.ip;
	const struct selection *selection = &meta->selection;
	struct backend *backend = drop ? NULL : cached_backend(&meta->backends, meta->generation, &selection->backend);
	__u32 length = frame_length(frame, XDP, ip->end);

	count_selected(config, meta, selection, length);
	if (ip->kind == HAS_PORTS && ((selection->is_settled && backend) || selection->has_moved))
		update_flow_cache(meta->vip.slot, meta->time, selection->is_settled ? selection->backend : 0);
	if (drop == DROP_LONE_FRAGMENT && admits_early_fragment(meta->vip.tenant, length, meta->time))
		return XDP_PASS;
	if (!backend) {
		count_drop(ip, drop ?: DROP_NO_BACKEND);
		return XDP_DROP;
	}
	if (!meta->vip.tenant && backend->tenant)
		note_tenant(backend->tenant);
	/* All fragments take the slow path, so that a small one cannot overtake a large one. */
	return ip->frag == UNFRAGMENTED ? forward_in_xdp(frame, config, meta, ip, length, backend, meta->time) : XDP_PASS;
}

/* Finds a frame's VIP and parses the frame. Returns an `enum parse_result`, or -1 if it is for no VIP. */
__noinline int read_frame(struct xdp_md *frame)
{
	struct config *config = get_config();
	struct pkt_meta *meta = get_pkt_meta();

	if (!config || !meta)
		return -1;
	meta->packet.ip = (struct datagram){};

	struct vip_place *vip = find_vip(frame, XDP, 0, config, meta, &meta->packet.ip);

	if (!vip)
		return -1;
	begin_selection(meta, vip, ticks());
	return parse_in_xdp(frame, ETH_HLEN, &meta->packet.ip);
}

/* The results of `forward_cached` that are no XDP action: the frame is not plain, or is parsed but not in the cache. */
#define NOT_PARSED (-1)
#define NOT_CACHED (-2)

/* Forwards a plain packet of a flow that is in the cache. `ipv6` must be a constant. */
static __always_inline int forward_cached(struct xdp_md *frame, bool ipv6)
{
	struct config *config = get_config();
	struct pkt_meta *meta = get_pkt_meta();
	struct datagram ip = {};

	if (!config || !meta || !read_plain_packet(frame, config, meta, ipv6, &ip))
		return NOT_PARSED;
	meta->generation = cache_generation();

	struct vip_place *vip = cached_vip(&meta->vips, meta->generation, &ip.destination);

	if (!vip)
		return XDP_PASS;

	__u64 time = ticks(), id = cached_backend_of(place_of_packet(meta, &ip, vip->slot, time));
	struct backend *backend = id ? cached_backend(&meta->backends, meta->generation, &id) : NULL;
	__u32 length = frame_length(frame, XDP, 0);

	if (!backend) {
		meta->packet.ip = ip;
		begin_selection(meta, vip, time);
		return NOT_CACHED;
	}
	count_packet(config, vip->slot, &ip, length, false);
	return forward_in_xdp(frame, config, meta, &ip, length, backend, time);
}

__noinline int forward_cached4(struct xdp_md *frame)
{
	return forward_cached(frame, false);
}

__noinline int forward_cached6(struct xdp_md *frame)
{
	return forward_cached(frame, true);
}

static __always_inline int forward_untagged(struct xdp_md *frame)
{
	int action = has_type(frame, ETH_P_IP) ? forward_cached4(frame) : forward_cached6(frame);

	if (action >= 0)
		return action;

	int error = action == NOT_PARSED ? read_frame(frame) : PARSE_OK;

	return error < 0 ? XDP_PASS : forward_selected(frame, error ? DROP_MALFORMED : lookup_vip_in_xdp(frame));
}

/* The fast path: XDP on the uplinks. */
SEC("xdp.frags")
int southd_mux(struct xdp_md *frame)
{
	__u32 vlan = has_type(frame, ETH_P_8021Q) ? pop_vlan(frame) : 0;
	int action = forward_untagged(frame);

	return vlan && action == XDP_PASS && push_vlan(frame, vlan) ? XDP_ABORTED : action;
}

__noinline int lookup_vip_in_tc(struct __sk_buff *skb, __u32 is_local)
{
	struct pkt_meta *meta = get_pkt_meta();

	if (!meta)
		return DROP_KERNEL_ERROR;
	meta->selection = (struct selection){};
	meta->is_local = is_local;
	return lookup_vip(skb, TC, meta, &meta->packet.ip, now(), &meta->selection);
}

__noinline int count_local(struct __sk_buff *skb)
{
	struct config *config = get_config();
	struct pkt_meta *meta = get_pkt_meta();

	if (config && meta)
		count_selected(config, meta, &meta->selection, skb->len);
	return 0;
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

/*
 * Sends a packet for a VIP through the VXLAN device, or holds an early fragment if it `may_wait`. XDP has
 * counted the packet unless it `is_local`.
 */
static __always_inline int forward_by_kernel(struct __sk_buff *skb, const struct config *config, struct pkt_meta *meta, bool may_wait,
					     bool is_local)
{
	struct packet *packet = &meta->packet;
	enum drop drop = parse_packet(skb, packet) ? DROP_MALFORMED : lookup_vip_in_tc(skb, is_local);
	__u64 id = meta->selection.backend;
	struct backend *backend = drop ? NULL : bpf_map_lookup_elem(&backends, &id);

	if (is_local)
		count_local(skb);
	if (drop == DROP_LONE_FRAGMENT && may_wait && config->tunnel_ifindex &&
	    hold_fragment(skb, datagram_hash(&packet->ip, 0), config->tunnel_ifindex, (void *)&packet->ip))
		return TC_ACT_STOLEN;
	if (!backend) {
		count_drop(&packet->ip, drop ?: DROP_NO_BACKEND);
		return TC_ACT_SHOT;
	}
	if (packet->ip.frag == FIRST_FRAGMENT)
		release_fragments(skb, datagram_hash(&packet->ip, 0));

	__u32 mtu = config->mtu - overhead(&backend->host, config);

	/* If Don't Fragment is clear, the kernel fragments the outer packet. It can do so only for VXLAN over IPv4. */
	if (wire_length(skb, packet) > mtu && !(packet->ip.may_fragment && is_ipv4(&backend->host) && !config->uses_nvgre)) {
		count_drop(&packet->ip, DROP_TOO_BIG);
		if (!make_icmp_error(skb, packet, &packet->ethernet.destination, &packet->ip.destination, too_big(&packet->ip, mtu)))
			return TC_ACT_SHOT;
		return bpf_redirect(skb->ifindex == config->tunnel_ifindex ? config->uplink_ifindex : skb->ifindex, 0);
	}
	if (!(drop = send_by_tunnel(skb, backend, config, outer_tos(&packet->ip, config->copies_dscp))))
		return bpf_redirect(config->tunnel_ifindex, 0);
	count_drop(&packet->ip, drop);
	return TC_ACT_SHOT;
}

/* The slow path: tc on the uplink's ingress. It takes what XDP has passed up. */
SEC("classifier")
int by_kernel(struct __sk_buff *skb)
{
	struct config *config = get_config();
	struct pkt_meta *meta = get_pkt_meta();

	/* A tagged packet comes here again, on its VLAN's device. */
	if (!config || !meta || (skb->vlan_present && skb->vlan_tci & VLAN_ID))
		return TC_ACT_UNSPEC;
	meta->packet = (struct packet){};
	if (!find_vip(skb, TC, 0, config, meta, &meta->packet.ip))
		return TC_ACT_UNSPEC;
	COUNT_RARE(&meta->packet.ip, by_kernel);
	strip_priority_tag(skb);
	return forward_by_kernel(skb, config, meta, true, false);
}

/* Forwards a packet that this machine's own routes have brought to the tunnel device, if it is for a VIP. */
static __always_inline int forward_local(struct __sk_buff *skb)
{
	struct config *config = get_config();
	struct pkt_meta *meta = get_pkt_meta();

	if (!config || !meta)
		return TC_ACT_UNSPEC;
	meta->packet = (struct packet){};
	meta->generation = cache_generation();

	struct vip_place *vip = parse_packet(skb, &meta->packet) ? NULL : cached_vip(&meta->vips, meta->generation, &meta->packet.ip.destination);

	if (!vip)
		return TC_ACT_UNSPEC;
	meta->vip = *vip;
	meta->packet = (struct packet){};
	return forward_by_kernel(skb, config, meta, false, true);
}

/* The result of `send_as_nvgre` that is no tc action: the packet has come by a route, and not from `set_tunnel`. */
#define IS_LOCAL (-2)

/* Sends a packet that `set_tunnel` has prepared, if the tunnel is NVGRE and no switch on this machine does that. */
__noinline int send_as_nvgre(struct __sk_buff *skb)
{
	struct config *config = get_config();

	if (!has_tunnel_metadata(skb))
		return IS_LOCAL;
	if (config && (config->is_hosted || !config->uses_nvgre))
		return TC_ACT_UNSPEC;
	if (!config || nvgre_encap(skb) != ENCAP_DONE)
		return TC_ACT_SHOT;
	return route_outer_packet(skb, config->tunnel_ifindex, config->uplink_ifindex);
}

/* The tunnel device's egress. It is attached only for NVGRE, or for VIPs that are announced by ARP. */
SEC("classifier")
int to_tunnel(struct __sk_buff *skb)
{
	int action = send_as_nvgre(skb);

	return action == IS_LOCAL ? forward_local(skb) : action;
}

/*
 * The tunnel device's ingress. A MUX accepts no tunnel packets but its own that hosts have returned. The fragments that it
 * has held come here too.
 */
SEC("classifier")
int discard(struct __sk_buff *skb)
{
	struct config *config = get_config();
	struct pkt_meta *meta = get_pkt_meta();

	if (is_returned(skb))
		return follow_answer(skb);
	if (config && config->is_hosted && !is_released(skb))
		return TC_ACT_UNSPEC;
	if (!config || !meta || !is_released(skb) || !restore_fragment(skb, (void *)&meta->quoted))
		return TC_ACT_SHOT;
	meta->packet = (struct packet){};
	meta->generation = cache_generation();
	/* Only XDP charges a fragment to its network, so one that has been released is not held again. */
	return forward_by_kernel(skb, config, meta, false, false);
}
