// SPDX-License-Identifier: MIT OR GPL-2.0-only
/*
 * Counts what a load balancer makes of each packet, and turns it into the clients' next one. So a fixed number of
 * frames go round, and none is allocated or lost. `tester.rs` drives it.
 */
#include <linux/bpf.h>
#include <linux/if_ether.h>
#include <linux/in.h>
#include <linux/ip.h>
#include <linux/udp.h>

#include <bpf/bpf_endian.h>
#include <bpf/bpf_helpers.h>

char LICENSE[] SEC("license") = "Dual MIT/GPL";

#define BACKENDS 16
#define VXLAN_PORT 4789
/* 198.18.0.0/15, which RFC 2544 keeps for benchmarks. */
#define CLIENTS 0xc6120000
#define CLIENT_BITS 17

/* Set at loading, in host order. Back end N is at first_backend + N, on first_host + N % 2, and its MAC ends in N. */
const volatile __u32 vip, port, vni, first_backend, first_host, router, seed_port, bell_port, processor;
/* The balancer's, then the tester's. */
const volatile __u16 macs[ETH_ALEN];

/* Also in `tester.rs`. */
struct round {
	__u64 first_flow;
	__u64 flows;
	/* How many to send after the last seed. These are the ones that are timed. */
	__u64 packets;
	/* Whether the back ends answer. */
	__u64 answers;
	/* Those that are still to come. */
	__u64 seeds;
	__u64 left;
	__u64 began;
	__u64 ended;
	__u64 sent;
	__u64 received;
	__u64 elsewhere;
	__u64 replies;
	__u64 unchanged;
	__u64 backends[BACKENDS];
};

struct {
	__uint(type, BPF_MAP_TYPE_ARRAY);
	__type(key, __u32);
	__type(value, struct round);
	__uint(max_entries, 1);
} rounds SEC(".maps");

/* The program that `harness` runs. */
struct {
	__uint(type, BPF_MAP_TYPE_PROG_ARRAY);
	__type(key, __u32);
	__type(value, __u32);
	__uint(max_entries, 1);
} subject SEC(".maps");

struct headers {
	struct ethhdr ethernet;
	struct iphdr ip;
	struct udphdr udp;
} __attribute__((packed, aligned(2)));

struct tunnelled {
	struct headers outer;
	__be32 flags;
	__be32 vni;
	struct headers inner;
} __attribute__((packed, aligned(2)));

static __always_inline void *front(struct xdp_md *frame, __u32 length)
{
	void *data = (void *)(long)frame->data;

	return data + length <= (void *)(long)frame->data_end ? data : NULL;
}

static __always_inline void swap_macs(struct headers *packet)
{
	struct ethhdr before = packet->ethernet;

	__builtin_memcpy(packet->ethernet.h_dest, before.h_source, ETH_ALEN);
	__builtin_memcpy(packet->ethernet.h_source, before.h_dest, ETH_ALEN);
}

/* Makes the frame the shortest that Ethernet has, from a flow's client. NULL if it cannot. */
static __always_inline struct headers *rewrite(struct xdp_md *frame, __u32 flow, __u32 to, __u16 to_port)
{
	int excess = frame->data_end - frame->data - ETH_ZLEN;
	struct headers *packet;
	__u32 sum = 0;

	if ((excess && bpf_xdp_adjust_head(frame, excess)) || !(packet = front(frame, ETH_ZLEN)))
		return NULL;
#pragma unroll
	for (int i = 0; i < ETH_ALEN; i++)
		((__u16 *)packet)[i] = macs[i];
	packet->ethernet.h_proto = bpf_htons(ETH_P_IP);
	packet->ip = (struct iphdr){
		.version = 4,
		.ihl = 5,
		.tot_len = bpf_htons(ETH_ZLEN - ETH_HLEN),
		.ttl = 64,
		.protocol = IPPROTO_UDP,
		.saddr = bpf_htonl(CLIENTS + flow % (1 << CLIENT_BITS)),
		.daddr = bpf_htonl(to),
	};
	packet->udp = (struct udphdr){
		.source = bpf_htons(1024 + (flow >> CLIENT_BITS)),
		.dest = bpf_htons(to_port),
		.len = bpf_htons(ETH_ZLEN - ETH_HLEN - sizeof(struct iphdr)),
	};
#pragma unroll
	for (int i = 0; i < sizeof(struct iphdr) / 2; i++)
		sum += ((__u16 *)packet)[ETH_HLEN / 2 + i];
	sum = (sum & 0xffff) + (sum >> 16);
	packet->ip.check = ~(sum + (sum >> 16));
	return packet;
}

static __always_inline int send_next(struct xdp_md *frame, struct round *round)
{
	if (round->left) {
		if (!--round->left)
			round->ended = bpf_ktime_get_ns();
		return rewrite(frame, round->first_flow + (__u32)round->sent++ % (__u32)round->flows, vip, port) ? XDP_TX : XDP_ABORTED;
	}
	if (round->received < round->sent)
		return XDP_DROP;

	/* The last one to come back tells the tester's socket that the round is over. */
	struct headers *bell = rewrite(frame, 0, router, bell_port);

	if (!bell)
		return XDP_ABORTED;
	swap_macs(bell);
	return XDP_PASS;
}

/* The back end that a packet would reach, by a tunnel or by its own address. BACKENDS or more if none. */
static __always_inline __u32 backend_of(struct xdp_md *frame, const struct headers *packet)
{
	__u32 to = bpf_ntohl(packet->ip.daddr);

	if (packet->udp.dest == bpf_htons(port))
		return to - first_backend;

	struct tunnelled *tunnelled = front(frame, sizeof(*tunnelled));

	if (!tunnelled || packet->udp.dest != bpf_htons(VXLAN_PORT) || tunnelled->vni != bpf_htonl(vni << 8) ||
	    tunnelled->inner.ip.daddr != bpf_htonl(vip))
		return BACKENDS;

	__u32 backend = tunnelled->inner.ethernet.h_dest[ETH_ALEN - 1];

	return to == first_host + backend % 2 ? backend : BACKENDS;
}

static __always_inline int answer(struct headers *packet)
{
	__be32 client = packet->ip.saddr;

	swap_macs(packet);
	packet->ip.saddr = packet->ip.daddr;
	packet->ip.daddr = client;
	packet->udp.dest = packet->udp.source;
	packet->udp.source = bpf_htons(port);
	return XDP_TX;
}

SEC("xdp")
int tester(struct xdp_md *frame)
{
	struct headers *packet = front(frame, sizeof(*packet));
	__u32 key = 0;
	struct round *round = bpf_map_lookup_elem(&rounds, &key);

	if (!round || !packet || packet->ethernet.h_proto != bpf_htons(ETH_P_IP) || packet->ip.protocol != IPPROTO_UDP)
		return XDP_PASS;
	if (packet->ip.daddr == bpf_htonl(router)) {
		if (packet->udp.dest != bpf_htons(seed_port))
			return XDP_PASS;
		if (!round->seeds)
			return XDP_DROP;
		if (!--round->seeds) {
			/* The seed itself is sent before the timed ones. */
			round->left = round->packets + 1;
			round->began = bpf_ktime_get_ns();
		}
		return send_next(frame, round);
	}

	__u64 backend = backend_of(frame, packet);

	/* The verifier must see the test of the very register that indexes. */
	asm volatile("" : "+r"(backend));
	if (backend < BACKENDS) {
		round->backends[backend]++;
		if (round->answers)
			return answer(packet);
	} else {
		round->replies += packet->ip.saddr == bpf_htonl(vip);
		round->unchanged += packet->ip.daddr == bpf_htonl(vip);
	}
	round->received++;
	round->elsewhere += bpf_get_smp_processor_id() != processor;
	return send_next(frame, round);
}

/* In a balancer's place, it shows what the measuring itself costs. */
SEC("xdp")
int mirror(struct xdp_md *frame)
{
	struct headers *packet = front(frame, sizeof(*packet));

	if (!packet || packet->ethernet.h_proto != bpf_htons(ETH_P_IP))
		return XDP_PASS;
	swap_macs(packet);
	return XDP_TX;
}

/* For test runs, whose repeats would be given the last one's output. It makes the next flow's packet of that. */
SEC("xdp.frags")
int harness(struct xdp_md *frame)
{
	__u32 key = 0;
	struct round *round = bpf_map_lookup_elem(&rounds, &key);

	if (!round)
		return XDP_ABORTED;
	if (!round->sent)
		round->began = bpf_ktime_get_ns();
	if (round->sent == round->packets)
		round->ended = bpf_ktime_get_ns();
	if (rewrite(frame, round->first_flow + (__u32)round->sent++ % (__u32)round->flows, vip, port))
		bpf_tail_call(frame, &subject, 0);
	return XDP_ABORTED;
}

SEC("xdp.frags")
int empty(struct xdp_md *frame)
{
	return XDP_TX;
}
