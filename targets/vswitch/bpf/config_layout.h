/* SPDX-License-Identifier: MIT OR GPL-2.0-only */
/* The switch's settings, the marks of packets, and the reasons to drop them. */
#pragma once
#include "bpf/include/types.h"

/* A packet's direction, from the NIC's point of view. */
enum direction { OUT, IN, DIRECTIONS };

/* Why a packet was dropped. A reason is an index into pinned counters, so a new one goes at the end. */
enum drop {
	PASS,
	DROP_MALFORMED,
	DROP_NOT_IP,
	DROP_PORT_BLOCKED,
	DROP_SOURCE_MAC,
	DROP_SOURCE_ADDRESS,
	DROP_FORBIDDEN_ND,
	DROP_ACL_RULE,
	DROP_ACL_DEFAULT,
	DROP_ACL_MISSING,
	DROP_FLOW_LIMIT,
	DROP_TOO_BIG,
	DROP_TTL_EXPIRED,
	DROP_NO_ROUTE,
	DROP_NO_NEIGHBOUR,
	DROP_NO_SERVICE,
	DROP_WRONG_ADDRESS,
	DROP_UNKNOWN_NODE,
	DROP_FROM_HOST,
	DROP_KERNEL_ERROR,
	DROP_NO_BACKEND,
	DROP_NO_TRANSLATION,
	DROP_NO_PORT,
	DROP_ARP_GUARD,
	DROP_DHCP_GUARD,
	DROP_STORM_LIMIT,
	DROP_SERVICE_LIMIT,
	DROP_BLACK_HOLE,
	DROP_NOT_FROM_PEER,
	DROP_NOT_ENCRYPTED,
	DROP_ROUTE_MISSING,
	DROP_CONGESTION,
	DROP_REASONS
};

#define DROP_SLOTS 64

/* The bits of `config.flags`. */
enum config_flag {
	/* The kernel can fragment outer packets. */
	FRAGMENTS_TUNNELS = 1,
	USES_NVGRE = 2,
	ROUTER_IS_OFF = 4,
	FLOW_LOGS_ON = 8,
	CAN_ENCRYPT = 16,
	HAS_PUBLIC_ADDRESSES = 32,
	/* The programs write and remove tunnel headers themselves where they can. */
	TUNNELS_IN_BPF = 64,
	/* The outer header gets the packet's DSCP. */
	COPIES_DSCP = 128,
	/* The kernel lets a program decapsulate a GSO packet, and a packet of another family than its tunnel. */
	CAN_DECAP_GSO = 256,
	CAN_DECAP_OTHER_FAMILY = 512,
	/* The host takes packets for its NICs' public sides from the wire. See `direct.h`. */
	TAKES_DIRECT = 1024,
	/* Some network has shared addresses. See `find_endpoint`. */
	HAS_SHARED_ADDRESSES = 2048
};

/* The values of the `nodes` map. */
enum node_kind { HOST_NODE = 1, MUX_NODE, HOST_AND_MUX_NODE };

/*
 * The IPsec mark. A packet's mark is IPSEC_MARK plus an IPsec ID, the number of an encrypted subnet's credential. The
 * fields named `seal` hold such an ID. IPSEC_NO_CREDENTIAL is the ID of a subnet whose credential is missing.
 */
#define IPSEC_MARK 0xd7000000
#define IPSEC_MARK_MASK 0xff000000
#define IPSEC_NO_CREDENTIAL 1
/*
 * The overhead of ESP in tunnel mode with AES-GCM: an IPv6 header, 8 bytes of ESP header, 8 of IV, up to 5 of trailer
 * and 16 of ICV.
 */
#define IPSEC_OVERHEAD 80

/*
 * The marks of NVGRE packets that are looped through the tunnel device's ingress, so that the kernel parses their
 * Ethernet header again. An outgoing one has just been encapsulated. An incoming one has been decapsulated, and has its
 * sender, its VNI and the outer header's ECN field in `cb`.
 */
#define MARK_NVGRE_OUT 0xd6000002
#define MARK_NVGRE_IN 0xd6000003
/* The mark of a packet that a back end's host returns to itself, as it is the client's host too. */
#define MARK_RETURNED 0xd6000004
/* The mark of a packet that has come back from the shaper. */
#define MARK_SHAPED 0xd6000001

/* The switch's settings. */
struct config {
	__u32 tunnel_ifindex;
	/* The device that carries the provider network. */
	__u32 uplink_ifindex;
	/* The devices of untagged and of tagged logical networks, and of the default routes. 0 stands for the uplink. */
	__u32 untagged_ifindex;
	__u32 trunk_ifindex;
	__u32 default4_ifindex;
	__u32 default6_ifindex;
	__u32 service_ifindex;
	__u32 shaper_ifindex;
	__u32 uplink_mtu;
	/* The MTU of tenants' packets. */
	__u32 mtu;
	/* The same for those that come through a MUX, whose tunnel may be in another family than those between hosts. */
	__u32 public_mtu;
	__u32 max_flows;
	/* This host's tunnel addresses. */
	struct ip source4;
	struct ip source6;
	/* The MAC of the distributed router. */
	struct mac router;
	struct mac uplink;
	/* The source MAC of mirrored frames. */
	struct mac mirror;
	/* The source MACs of the frames whose back end a MUX has chosen, and the client's host. */
	struct mac mux;
	struct mac balancer;
	/* The MAC of every virtual gateway's port. */
	struct mac gateway;
	__u16 flags;
	__u16 unused;
};
