/* SPDX-License-Identifier: MIT OR GPL-2.0-only */
/*
 * Imports state: the flows of a NIC that has migrated here, and after an upgrade the previous build's flows and
 * counters.
 */
#pragma once

#include "bpf/include/add_counts.h"
#include "flow_capacity.h"

ADD_COUNTS(counters)
ADD_COUNTS(budgets)
ADD_COUNTS(hits)

/* Takes over a flow's state and verdict. Its sequence numbers may be out of date, so they are learned again. */
static __always_inline void import_state(struct flow *flow, const struct flow *from, __u8 flags)
{
	flow->opened = !!from->opened;
	flow->verdict = from->verdict;
	/* A flow from another host gets epoch 0, so that this host's ACLs are evaluated for it. */
	flow->epoch = flags & FROM_UPGRADE ? from->epoch : 0;
	flow->seen[OUT] = from->seen[OUT];
	flow->seen[IN] = from->seen[IN];
	flow->tracking[OUT] = flow->tracking[IN] = 0;
	flow->expires = has_session(flow) && flow->idle_at > from->expires ? flow->idle_at : from->expires;
}

static __always_inline void import_session(struct pkt_meta *meta, struct flow *flow, const struct flow *from, __u8 flags)
{
	struct snat_binding binding = binding_for(key_of(meta));

	read_public_side(record_of(meta), from);
	if (!has_public_side(flow, record_of(meta)))
		end_session(flow);
	begin_session(meta, flow);
	flow->idle_at = from->idle_at;
	if (flow->expires < from->expires)
		flow->expires = from->expires;
	meta->other = *key_of(meta);
	to_binding_key(&meta->other, flow);
	if (flow->flags & (SNAT_PORT | MAPS_CLIENT_PORT))
		bpf_map_update_elem(&leases, &meta->other, &binding, flags & OVERWRITES ? BPF_ANY : BPF_NOEXIST);
}

/*
 * Imports one connection. It is never attached. The agent test-runs it on a frame whose first byte has `import_flag`
 * bits, and whose payload is a `connection_state`.
 */
SEC("classifier")
int import_flow(struct __sk_buff *skb)
{
	struct pkt_meta *meta = new_pkt_meta();
	struct flow from;
	__u8 flags;

	if (!meta || bpf_skb_load_bytes(skb, 0, &flags, 1) ||
	    bpf_skb_load_bytes(skb, ETH_HLEN + offsetof(struct connection_state, key), key_of(meta), sizeof(struct flow_key)) ||
	    bpf_skb_load_bytes(skb, ETH_HLEN + offsetof(struct connection_state, flow), &from, sizeof(from)))
		return -1;
	if (!(flags & FROM_UPGRADE)) {
		from.expires += meta->time;
		from.idle_at += meta->time;
	}

	struct flow *flow = find_flow(meta);
	bool is_new = !is_live(flow, meta->time);

	if (!flow && !(flow = create_flow(meta, !!from.opened, tenant_of(key_of(meta)->nic), 0, flags & ALREADY_ADMITTED)))
		return 0;
	if (is_new)
		end_session(flow);

	/* In an upgrade, a flow that is here already comes from an interrupted one, and the later of the two stays. */
	bool is_later = flags & OVERWRITES || (flags & FROM_UPGRADE && flow->idle_at < from.idle_at);

	if (is_new || (!(flags & SESSION_ONLY) && ((flags & (FROM_UPGRADE | OVERWRITES)) != FROM_UPGRADE ||
						    !flow->epoch || flow->expires < from.expires)))
		import_state(flow, &from, flags);
	if (from.flags && (!flow->flags || is_later))
		import_session(meta, flow, &from, flags);
	if (from.acknowledged[OUT] | from.acknowledged[IN]) {
		flow->acknowledged[OUT] = from.acknowledged[OUT];
		flow->acknowledged[IN] = from.acknowledged[IN];
	}
	note_change(meta, flow);
	return 0;
}
