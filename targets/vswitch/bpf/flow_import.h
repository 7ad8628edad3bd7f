/* SPDX-License-Identifier: MIT OR GPL-2.0-only */
/*
 * Imports state: the flows of a NIC that has migrated here, and after an upgrade the previous build's flows and
 * counters.
 */
#pragma once

#include "bpf/include/add_counts.h"
#include "nat_session.h"

ADD_COUNTS(counters)
ADD_COUNTS(budgets)
ADD_COUNTS(hits)

static __always_inline void *import_entry(void *map, struct flow_key *key, void *entry, __u32 flags)
{
	if (!(flags & ALREADY_ADMITTED))
		return add_entry(map, key, entry, now(), 0);
	return insert_entry(map, key, entry);
}

/*
 * Imports one connection's flow and NAT session. It is never attached. The agent test-runs it on a frame whose first
 * byte has `import_flag` bits, and whose payload is a `connection_state`.
 */
SEC("classifier")
int import_flow(struct __sk_buff *skb)
{
	struct connection_state state;
	__u8 flags;

	if (bpf_skb_load_bytes(skb, 0, &flags, 1) || bpf_skb_load_bytes(skb, ETH_HLEN, &state, sizeof(state)))
		return -1;

	__u32 time = now(), since = flags & FROM_UPGRADE ? 0 : time;

	if (state.flow.expires) {
		/* A flow from another host gets epoch 0, so that this host's ACLs are evaluated for it. */
		if (!(flags & FROM_UPGRADE))
			state.flow.epoch = 0;
		state.flow.opened = !!state.flow.opened;
		state.flow.expires += since;

		struct flow *flow = import_entry(&flows, &state.key, &state.flow, flags);

		if (flow && (!(flags & FROM_UPGRADE) || flags & OVERWRITES || flow->expires < state.flow.expires))
			*flow = state.flow;
	}

	struct session *existing = flags & OVERWRITES ? NULL : live_session(&state.key);

	if (!state.session.expires || (existing && (!(flags & FROM_UPGRADE) || existing->expires >= state.session.expires)))
		return 0;
	state.session.expires += since;

	struct session *session = import_entry(&sessions, &state.key, &state.session, flags);
	struct snat_binding binding = { .private = state.key.local, .port = state.key.local_port };

	if (!session)
		return 0;
	if (session->port != state.session.port || !same_ip(&session->public, &state.session.public))
		release_port(&state.key, session, &(struct flow_key){});
	*session = state.session;
	state.key.local = state.session.public;
	state.key.local_port = state.session.port;
	if (state.session.flags & SNAT_PORT)
		bpf_map_update_elem(&leases, &state.key, &binding, flags & OVERWRITES ? BPF_ANY : BPF_NOEXIST);
	return 0;
}
