/* SPDX-License-Identifier: MIT OR GPL-2.0-only */
/* Takes in the flows that a NIC had on its last host, and the flows and counts that another build had here. */
#pragma once

#include "bpf/include/absorb.h"
#include "session.h"

ABSORB(counters)
ABSORB(budgets)
ABSORB(hits)

static __always_inline void *adopt_entry(void *map, struct flow_key *key, void *entry, __u32 origin)
{
	if (!(origin & HAD_ROOM))
		return add_entry(map, key, entry, now(), 0);
	return insert_entry(map, key, entry);
}

/* Never attached. The agent runs it on a frame that begins with an `origin`, and whose payload is a `connection_state`. */
SEC("classifier")
int adopt(struct __sk_buff *skb)
{
	struct connection_state state;
	__u8 origin;

	if (bpf_skb_load_bytes(skb, 0, &origin, 1) || bpf_skb_load_bytes(skb, ETH_HLEN, &state, sizeof(state)))
		return -1;

	__u32 time = now(), since = origin & OWN ? 0 : time;

	if (state.flow.expires) {
		/* This host's own ACLs judge it. */
		if (!(origin & OWN))
			state.flow.epoch = 0;
		state.flow.opened = !!state.flow.opened;
		state.flow.expires += since;

		struct flow *flow = adopt_entry(&flows, &state.key, &state.flow, origin);

		if (flow && (!(origin & OWN) || origin & NEWER || flow->expires < state.flow.expires))
			*flow = state.flow;
	}

	struct session *held = origin & NEWER ? NULL : live_session(&state.key);

	if (!state.session.expires || (held && (!(origin & OWN) || held->expires >= state.session.expires)))
		return 0;
	state.session.expires += since;

	struct session *session = adopt_entry(&sessions, &state.key, &state.session, origin);
	struct lease lease = { .private = state.key.local, .port = state.key.local_port };

	if (!session)
		return 0;
	if (session->port != state.session.port || !same_ip(&session->public, &state.session.public))
		release_port(&state.key, session, &(struct flow_key){});
	*session = state.session;
	state.key.local = state.session.public;
	state.key.local_port = state.session.port;
	if (state.session.flags & LEASED)
		bpf_map_update_elem(&leases, &state.key, &lease, origin & NEWER ? BPF_ANY : BPF_NOEXIST);
	return 0;
}
