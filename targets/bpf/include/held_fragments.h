/* SPDX-License-Identifier: MIT OR GPL-2.0-only */
/*
 * Holds fragments that come before their datagram's first. Only the first has the ports, so until it comes nothing can
 * tell whether the others are allowed, or where they go.
 *
 * A held frame is copied into a ring of slots. When the first fragment comes, a clone of it is queued for each held
 * one, with a mark that names the slot. The program that gets such a clone replaces its bytes with the held frame's.
 *
 * The including file defines `struct held_context`, for what it must know of a frame afterwards, `count_lost`, and
 * MARK_RELEASED. A switch and a MUX may share a device, so their marks differ.
 */
#pragma once
#include "packet.h"
#include "shares/bpf/share.h"

#define HELD_SLOTS 512
/* A longer frame takes several slots in a row. */
#define SLOT_BYTES 1536
#define MAX_SLOTS_PER_FRAME 6
#define HOLD_NANOSECONDS SECOND
/* The slots that all networks together may fill in a period of their shares. The ring takes over two such periods. */
#define SLOTS_PER_PERIOD 192

/* MARK_RELEASED is the mark of a clone. Its other bits are the low ones of the slot's serial number. */
#define SERIAL_MASK 0x00ffffff

struct held_slot {
	/* The slot's number in the order of writing. It changes before the rest does. */
	__u32 serial;
	/* The frame's length while it waits, in its first slot. Whoever sets it to 0 must release it or count its loss. */
	__u32 waiting;
	__u32 length;
	/* The device to whose ingress it is released. */
	__u32 ifindex;
	__u64 datagram;
	__u64 until;
	struct held_context context;
	__u8 bytes[SLOT_BYTES];
};

/* It is not static, as clang would split it into variables whose BTF Linux 6.1 refuses. */
struct {
	__u32 next_serial;
	/* When the last frame stops waiting. */
	__u64 until;
} held_ring;

TABLE(held_slots, ARRAY, __u32, struct held_slot, HELD_SLOTS, 0);

static __always_inline void count_lost(const struct held_context *context, __u32 length);

static __always_inline struct held_slot *slot_of(__u32 serial)
{
	__u32 index = serial % HELD_SLOTS;

	return bpf_map_lookup_elem(&held_slots, &index);
}

/* A hash that the fragments of one datagram share. A collision only releases a fragment early, to be held again. */
static __always_inline __u64 datagram_hash(const struct datagram *ip, __u64 scope)
{
	__u64 hash = scope ^ ip->fragment_id ^ (__u64)fragment_protocol(ip) << 32;

#pragma unroll
	for (int i = 0; i < 4; i++)
		hash = ((hash ^ hash >> 29) + ((__u64)ip->source.word[i] << 32 | ip->destination.word[i])) * 0x9e3779b97f4a7c15;
	return hash;
}

static __always_inline __u32 slots_for(__u32 length)
{
	return (length + SLOT_BYTES - 1) / SLOT_BYTES;
}

/* How many of a frame's last `left` bytes go into the next slot. The verifier can see that it is not 0. */
static __always_inline __u64 bytes_in_slot(__u32 left)
{
	__u64 last = left - 1;

	KEEP_BOUNDS_CHECK(last);
	if (last >= SLOT_BYTES)
		last = SLOT_BYTES - 1;
	KEEP_BOUNDS_CHECK(last);
	return last + 1;
}

/* Charges a frame's slots to its network's share of `fragments`. Returns whether it may be held. */
__noinline int may_hold(__u64 network, __u32 length)
{
	struct account account;
	__u32 cost = find_account(&account, network, SHARED_FRAGMENTS) ? account.all->guaranteed / SLOTS_PER_PERIOD + 1 : 0;

	return slots_for(length) <= MAX_SLOTS_PER_FRAME && take_rate(network, SHARED_FRAGMENTS, cost * slots_for(length), 0);
}

/* Counts the loss of the frame that waits in a slot, if one does. */
__noinline int give_up(__u32 serial)
{
	struct held_slot *slot = slot_of(serial);
	__u32 length = slot && slot->waiting ? __sync_lock_test_and_set(&slot->waiting, 0) : 0;

	if (length)
		count_lost(&slot->context, length);
	return 0;
}

/* Copies a frame into the ring, to be released at `ifindex`, or with 0 at its own device. Returns whether it did. */
__noinline int hold_fragment(struct __sk_buff *skb, __u64 datagram, __u32 ifindex, const struct held_context *context)
{
	__u32 length = skb->len, slots = slots_for(length);

	if (!context || slots > MAX_SLOTS_PER_FRAME)
		return false;

	__u32 serial = __sync_fetch_and_add(&held_ring.next_serial, slots);
	struct held_slot *slot;

	for (__u32 i = 0; i < MAX_SLOTS_PER_FRAME && i * SLOT_BYTES < length; i++) {
		give_up(serial + i);
		if (!(slot = slot_of(serial + i)))
			return false;
		__sync_lock_test_and_set(&slot->serial, serial + i);
		if (bpf_skb_load_bytes(skb, i * SLOT_BYTES, slot->bytes, bytes_in_slot(length - i * SLOT_BYTES)))
			return false;
	}
	if (!(slot = slot_of(serial)))
		return false;
	slot->length = length;
	slot->ifindex = ifindex ?: skb->ifindex;
	slot->datagram = datagram;
	slot->context = *context;
	held_ring.until = slot->until = bpf_ktime_get_coarse_ns() + HOLD_NANOSECONDS;
	__sync_lock_test_and_set(&slot->waiting, length);
	return true;
}

struct held_search {
	struct __sk_buff *skb;
	__u64 datagram;
	__u64 time;
	__u32 oldest;
};

/* Releases the frame in one slot, if it waits for this datagram. It is a bpf_loop callback. */
static long release_slot(__u32 index, struct held_search *search)
{
	struct held_slot *slot = slot_of(search->oldest + index);

	if (!slot || !slot->waiting || slot->datagram != search->datagram || slot->until < search->time ||
	    !__sync_lock_test_and_set(&slot->waiting, 0))
		return 0;
	search->skb->mark = MARK_RELEASED | (slot->serial & SERIAL_MASK);
	/* If its device is gone, it waits again, so that its loss is counted. */
	if (bpf_clone_redirect(search->skb, slot->ifindex, BPF_F_INGRESS))
		slot->waiting = slot->length;
	return 0;
}

/* Releases the frames that wait for this first fragment. The kernel takes them up after it. */
__noinline int release_fragments(struct __sk_buff *skb, __u64 datagram)
{
	struct held_search search = { skb, datagram, bpf_ktime_get_coarse_ns() };
	__u32 mark = skb->mark;

	if (held_ring.until < search.time)
		return 0;
	search.oldest = held_ring.next_serial;
	bpf_loop(HELD_SLOTS, release_slot, &search, 0);
	skb->mark = mark;
	return 0;
}

static __always_inline bool is_released(const struct __sk_buff *skb)
{
	return (skb->mark & ~SERIAL_MASK) == MARK_RELEASED;
}

/* Turns a packet that `is_released` into the held frame, and copies its `context`. Returns false if that is gone. */
__noinline int restore_fragment(struct __sk_buff *skb, struct held_context *context)
{
	__u32 serial = skb->mark;
	struct held_slot *slot = slot_of(serial);

	if (!slot || !context)
		return false;

	__u32 length = slot->length;

	*context = slot->context;
	skb->mark = 0;
	/* Any change of length makes the kernel forget the clone's checksum, and one of these two is a change. */
	if (bpf_skb_change_tail(skb, length + 1, 0) || bpf_skb_change_tail(skb, length, 0))
		return false;
	for (__u32 i = 0; i < MAX_SLOTS_PER_FRAME && i * SLOT_BYTES < length; i++) {
		if (!(slot = slot_of(serial + i)) ||
		    bpf_skb_store_bytes(skb, i * SLOT_BYTES, slot->bytes, bytes_in_slot(length - i * SLOT_BYTES), 0))
			return false;
		/* If the slot has been written meanwhile, the bytes may be another tenant's. */
		if ((__sync_val_compare_and_swap(&slot->serial, 0, 0) ^ (serial + i)) & SERIAL_MASK)
			return false;
	}
	return true;
}

/* Gives up the frame in one slot if it has waited long enough. It is a bpf_loop callback. */
static long expire_slot(__u32 index, __u64 *time)
{
	struct held_slot *slot = slot_of(index);

	if (slot && slot->waiting && slot->until < *time)
		give_up(index);
	return 0;
}

/* Counts the loss of the frames whose first fragment has not come. The agent has this run at each resync. */
__noinline int expire_held_fragments(void)
{
	__u64 time = bpf_ktime_get_coarse_ns();

	bpf_loop(HELD_SLOTS, expire_slot, &time, 0);
	return 0;
}
