/* SPDX-License-Identifier: MIT OR GPL-2.0-only */
/*
 * The current packet's metadata, which the stages share. It is in a per-CPU map, because a chain of BPF calls has only
 * 512 bytes of stack.
 *
 * A flooded copy runs `to_port` inside the program that floods it, and so overwrites the metadata. Nothing may read it
 * after `flood`.
 */
#pragma once
#include "balancer/bpf/search.h"
#include "maps.h"

/* How a packet relates to the flow that has its 5-tuple. The firewall works this out. */
enum relation {
	/* It has no flow, or is an ICMP error or a later fragment. It may use a NAT session, but changes none. */
	UNTRACKED,
	/* It has opened the flow. */
	OPENS,
	CONTINUES,
	/* It is a SYN on a connection that is established. */
	INTRUDES
};

/* The results of a stage besides PASS, which leads to the next stage, and the reasons to drop. */
enum outcome {
	/* The action record is complete. */
	DECIDED = DROP_SLOTS,
	/* The packet has become its own reply. */
	ANSWERED_IN_PLACE,
	/* The packet needs nothing more. */
	CONSUMED,
	/* The packet waits at the shaper first. */
	SHAPED_FIRST,
	/* The packet goes back to the load balancer that has sent it. */
	RETURNED
};

#define UNDERLAY_CACHE_SLOTS 64

/* The route that tunnel packets with one flow hash take to a host. It is cached for one tick of the kernel's clock. */
struct underlay_route {
	__u64 tick;
	struct ip host;
	__u16 hash;
	/* The next IPv4 identification. */
	__u16 id;
	/* The device, or 0 if the packets must be left to the kernel. */
	__u32 ifindex;
	struct bpf_redir_neigh next_hop;
};

#define TAG_CACHE_SLOTS 16

/* The rules that a set of security tags matches, on one side of one page of an ACL. It is cached for one generation. */
struct tag_match {
	__u64 generation;
	__u64 acl;
	__u64 tags;
	__u64 page_and_side;
	struct rule_set rules;
};

/* What the switch keeps with a fragment that it holds. */
struct held_context {
	/* The NIC that it is for. For an outbound fragment, only `nic` is set. */
	struct fdb_entry nic;
	struct packet packet;
	__u8 direction;
	/* Why it is dropped if the first fragment does not come. */
	__u8 verdict;
};

/* How a packet that a load balancer has sent gets back there. */
struct return_path {
	__u32 vni;
	__u32 ipsec_id;
	/* Whether that is this host's own, and not the `sender`'s. */
	bool is_local;
};

struct pkt_meta {
	struct packet packet;
	/* When the packet came, by the kernel's coarse clock: in nanoseconds, and in seconds. */
	__u64 tick;
	__u32 time;
	/* The cache generation at that time, and the version of the packet's flow. */
	__u64 generation;
	__u32 version;
	/* The `enum l4_kind` of the packet's connection. A later fragment has that of the first. */
	__u8 kind;
	/* An `enum relation`. */
	__u8 relation;
	/* Whether the flow's other packets would get the same action. */
	bool is_cacheable;
	/* Whether the packet is routed to an internal VIP. */
	bool is_for_vip;
	/* Whether its flow is in `half_open`, and not in `flows`. */
	bool is_half_open;
	bool has_address;
	bool has_quoted;
	/* For a later fragment, whether the first has been seen, and the verdict on that. */
	bool has_first_fragment;
	__u8 first_verdict;
	/* The port that an outbound packet comes from, and the NIC that an inbound one is for. */
	struct port port;
	struct fdb_entry receiver;
	/* If `has_address` is set, the entry of the NIC's address whose policy applies. */
	struct address address;
	/* The node whose tunnel an inbound packet has come through. */
	struct ip sender;
	/* For a packet that `is_balanced`. */
	struct return_path return_path;
	struct search_step search;
	/* The packet that an ICMP error quotes. `has_quoted` is set if the error's receiver was its sender. */
	struct datagram quoted;
	/* For a fragment: its datagram's key, and what is kept with it if it is held. */
	struct fragment_key datagram;
	struct held_context held;
	/*
	 * For OUTPUT_UPLINK: the packet's route, whose device is 0 if it is left to the default route. And that route's
	 * MTU, if the packet exceeds it.
	 */
	struct bpf_fib_lookup exit;
	__u32 exit_mtu;
	/* The last query to the ACLs, and the rule of each ACL that matched. */
	struct acl_query query;
	struct rule matched[ACL_LAYERS];
	/* The keys in `tag_sets` of the local and the remote end's security tags, or 0. */
	__u64 local_tags;
	__u64 remote_tags;
	/* For the source and the destination of a query, the rules of one page that match it by its tags. */
	struct rule_set by_tags[2];
	/* The best so far of a route's several next hops. */
	__u32 best_hop;
	__s32 best_weight;
	/* What an ARP or neighbour discovery packet says of a shared address. */
	struct claim claim;
	/* Scratch space for keys, and the initial value of a new flow. */
	struct flow_key other;
	struct flow fresh;
	/* Caches, which outlast the packet. They are here because a program can use only 64 maps. */
	struct cached_port_cache ports;
	struct cached_node_cache nodes;
	struct cached_fdb_entry_cache stations;
	struct underlay_route underlay_routes[UNDERLAY_CACHE_SLOTS];
	struct tag_match tag_matches[TAG_CACHE_SLOTS];
	/* This must be the last field, because a trace run reads it from the end. */
	struct decisions decisions;
};

struct {
	__uint(type, BPF_MAP_TYPE_PERCPU_ARRAY);
	__type(key, __u32);
	__type(value, struct pkt_meta);
	__uint(max_entries, 1);
} pkt_metas SEC(".maps");

static __always_inline struct pkt_meta *get_pkt_meta(void)
{
	__u32 key = 0;

	return bpf_map_lookup_elem(&pkt_metas, &key);
}

/* Returns this CPU's metadata, ready for a new packet to be parsed into it. */
static __always_inline struct pkt_meta *new_pkt_meta(void)
{
	struct pkt_meta *meta = get_pkt_meta();

	if (!meta)
		return NULL;
	meta->packet = (struct packet){};
	meta->tick = bpf_ktime_get_coarse_ns();
	meta->time = meta->tick / SECOND;
	/* It is read before any table, so that an action from stale tables never gets the new generation. */
	meta->generation = cache_generation();
	return meta;
}

static __always_inline struct action_record *record_of(struct pkt_meta *meta)
{
	return &meta->decisions.current;
}

/* The key of the packet's flow. */
static __always_inline struct flow_key *key_of(struct pkt_meta *meta)
{
	return &record_of(meta)->key;
}

/* Starts an empty action record for one direction of a NIC. */
static __always_inline void begin_record(struct pkt_meta *meta, __u64 nic, enum direction direction)
{
	struct action_record *record = record_of(meta);

	record->action = (struct action){};
	record->key.nic = nic;
	record->public.flags = 0;
	record->is_cached = record->is_executed = false;
	record->direction = direction;
	meta->relation = UNTRACKED;
	meta->exit_mtu = 0;
	meta->has_address = meta->is_cacheable = meta->is_half_open = false;
}

static __always_inline void add_steps(struct pkt_meta *meta, __u16 steps)
{
	record_of(meta)->action.steps |= steps;
}

/* Completes the action record with its output. */
static __always_inline enum outcome decide_output(struct pkt_meta *meta, enum output output)
{
	record_of(meta)->action.output = output;
	return DECIDED;
}

static __always_inline bool is_inbound(struct pkt_meta *meta)
{
	return record_of(meta)->direction == IN;
}

static __always_inline void set_policy(struct pkt_meta *meta, const struct address *address)
{
	meta->address = *address;
	meta->has_address = true;
}

/* The `enum node_kind` of the packet's sender, or NULL if that is no node. */
static __always_inline __u32 *kind_of_sender(struct pkt_meta *meta)
{
	return cached_node(&meta->nodes, meta->generation, &meta->sender);
}

static __always_inline struct fdb_entry *find_station(struct pkt_meta *meta, __u32 vni, const struct mac *mac)
{
	return cached_fdb_entry(&meta->stations, meta->generation, &(struct fdb_key){ .vni = vni, .mac = *mac });
}

/* Parses the frame into this CPU's metadata. Returns PASS or a reason to drop. */
__noinline int parse_frame(struct __sk_buff *skb)
{
	struct pkt_meta *meta = get_pkt_meta();

	strip_priority_tag(skb);
	return meta ? parse_packet(skb, &meta->packet) : DROP_KERNEL_ERROR;
}
