/* SPDX-License-Identifier: MIT OR GPL-2.0-only */
/*
 * The service link, a veth pair to the service namespace, where the agent has its sockets for DNS and health checks.
 * Each guest address is translated to an alias there, so tenants' addresses may overlap. The guest sees the agent at
 * its router's address.
 */
#pragma once
#include "deliver.h"

#define DNS_PORT 53
/* The most DNS packets that a NIC may send in a tenth of a second. */
#define QUERIES_PER_TENTH 100

/* The address on the service link that has this host number. */
static __always_inline struct ip on_service_link(bool is_ipv6, __u32 number)
{
	if (is_ipv6)
		return (struct ip){ { bpf_htonl(SERVICE_PREFIX6), 0, 0, bpf_htonl(number) } };
	return ipv4_mapped(bpf_htonl(SERVICE_PREFIX4 | number));
}

/* Whether a packet for the router may be a reply in a TCP connection that the agent opened, such as a health check. */
static __always_inline bool answers_service(const struct address *source, const struct datagram *ip)
{
	return source->alias && ip->protocol == IPPROTO_TCP && ip->frag == UNFRAGMENTED && !is_syn(ip) &&
	       same_ip(&ip->destination, &source->router);
}

static __always_inline bool asks_dns(const struct address *source, const struct datagram *ip)
{
	return source->flags & HAS_DNS && ip->kind == HAS_PORTS && ip->frag == UNFRAGMENTED &&
	       ip->destination_port == bpf_htons(DNS_PORT) && same_ip(&ip->destination, &source->router);
}

/* Counts a DNS packet, and returns whether the NIC and its network are both within their rate limits. */
static __always_inline bool may_ask_dns(const struct address *source, const struct packet *packet)
{
	return within_rate(source->nic, RATE_DNS, QUERIES_PER_TENTH, packet->segments) &&
	       take_rate(source->network, SHARED_QUERIES, packet->segments, 0);
}

/* Translates a guest's packet for the service link: from its alias, to the agent's address. */
__noinline int address_to_service(struct __sk_buff *skb, struct datagram *ip, __u32 alias)
{
	if (!ip)
		return DROP_KERNEL_ERROR;

	struct ip from = on_service_link(ip->is_ipv6, alias), to = on_service_link(ip->is_ipv6, SERVICE_HOST);

	if (rewrite(skb, ip, SOURCE, &from, SAME_PORT) || rewrite(skb, ip, DESTINATION, &to, SAME_PORT))
		return DROP_KERNEL_ERROR;
	bpf_skb_change_type(skb, PACKET_HOST);
	return PASS;
}

/* The service link's ingress. It translates the agent's packets back, and delivers them to the guest. */
SEC("classifier")
int from_service(struct __sk_buff *skb)
{
	struct packet *packet = new_packet();
	struct config *config = get_config();

	if (!packet || !config || parse_packet(skb, packet) || packet->ip.kind != HAS_PORTS)
		return TC_ACT_SHOT;

	__u32 number = bpf_ntohl(packet->ip.destination.word[3]) & MAX_ALIAS;
	struct alias *alias = bpf_map_lookup_elem(&aliases, &number);

	if (!alias)
		return TC_ACT_SHOT;

	struct fdb_entry *fdb = fdb_lookup(alias->vni, &alias->mac);

	packet->ethernet.destination = alias->mac;
	packet->ethernet.source = config->router;
	if (!fdb || !fdb->ifindex || bpf_skb_store_bytes(skb, 0, &packet->ethernet, sizeof(packet->ethernet), 0) ||
	    rewrite(skb, &packet->ip, SOURCE, &alias->router, SAME_PORT) ||
	    rewrite(skb, &packet->ip, DESTINATION, &alias->ip, SAME_PORT))
		return TC_ACT_SHOT;
	/* DNS replies bypass the ACLs. */
	if (packet->ip.source_port == bpf_htons(DNS_PORT)) {
		count(fdb->nic, IN, skb->len, packet, PASS);
		return enter_port(skb, fdb);
	}
	if (fdb->flags & BRIDGED) {
		struct flow_key *key = &pkt_meta_of(packet)->key;

		flow_key_of(key, fdb->nic, &packet->ip, true);
		LRU_UPDATE(probed, key, &number, tenant_of(fdb->nic), SHARED_PROBED);
	}
	return deliver(skb, packet, fdb);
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
