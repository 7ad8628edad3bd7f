/* SPDX-License-Identifier: MIT OR GPL-2.0-only */
/* The entries of the ACL classifier, and flow log records. */
#pragma once
#include "bpf/include/types.h"

/* The fields that ACL rules match on. */
enum dimension { SOURCE4, SOURCE6, DESTINATION4, DESTINATION6, SOURCE_PORT, DESTINATION_PORT, PROTOCOL, SOURCE_TAG, DESTINATION_TAG };

/* What a packet has in the place of ports. For ICMP, that is its type and its code. */
enum port_kind { NO_PORTS, PLAIN_PORTS, ICMP_PORTS, SCTP_PORTS };

/* A page of an ACL has up to 64 * PAGE_WORDS rules. */
#define PAGE_WORDS 16
#define MAX_PAGES 17

/* The key of the classifier's trie: a prefix in one dimension of one page of an ACL. */
struct class_key {
	/* The prefix length in bits, counted from the start of `acl`. */
	__u32 length;
	__u32 acl[2];
	__u16 page;
	__u16 dimension;
	/* An address, a protocol, a tag, or a byte of `enum port_kind` and then a port. */
	__u32 value[4];
};

/* A bit set of the rules in a page that match a prefix. */
struct rule_set {
	__u64 word[PAGE_WORDS];
};

struct rule_key {
	__u64 acl;
	__u64 index;
};

/* The action of an ACL rule. */
struct rule {
	/* The key of its hit counter in `hits`. */
	__u64 counter;
	__u32 denies;
	__u32 logs;
};

/* What ACL rules are matched against: the 5-tuple and the direction of a connection's first packet. */
struct acl_query {
	__u64 nic;
	struct ip source;
	struct ip destination;
	__be16 source_port;
	__be16 destination_port;
	__u8 protocol;
	/* An `enum port_kind`. */
	__u8 has_ports;
	__u16 direction;
};

/* One flow log record. */
struct flow_log_record {
	/* When the rule matched, in nanoseconds since boot. */
	__u64 time;
	struct acl_query question;
	struct rule rule;
};

/*
 * An ACL's default action and size. The agent writes it after the ACL's classes and rules, and deletes it before them.
 */
struct acl {
	struct rule otherwise;
	__u32 pages;
	/* Bit 0 is set if any rule names a tag in its source, and bit 1 for the destination. */
	__u32 tagged_sides;
};

/*
 * The key of a trie that is used for exact matches. Unlike a hash map, a trie takes no memory while it is empty.
 */
struct id_key {
	__u32 length;
	__u32 id[2];
};

#define MAX_TAGS 64

/* A combination of security tags that some NIC has. A tag's number is big-endian, as `classes` has it. */
struct tag_set {
	__u64 count;
	__u64 tag[MAX_TAGS];
};
