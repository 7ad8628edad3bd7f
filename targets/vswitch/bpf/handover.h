/* SPDX-License-Identifier: MIT OR GPL-2.0-only */
/* Takes in the flows that a NIC had on its last host. */
#pragma once
#include "session.h"

/* Never attached. The agent runs it on a frame whose payload is a `struct connection_state`. */
SEC("classifier")
int adopt(struct __sk_buff *skb)
{
	struct connection_state state;
	__u32 time = now();

	if (bpf_skb_load_bytes(skb, ETH_HLEN, &state, sizeof(state)))
		return -1;
	if (state.flow.expires) {
		/* This host's own ACLs judge it. */
		state.flow.epoch = 0;
		state.flow.opened = !!state.flow.opened;
		state.flow.expires += time;

		struct flow *flow = add_entry(&flows, &state.key, &state.flow, time, 0);

		if (flow)
			*flow = state.flow;
	}
	if (state.session.expires && !live_session(&state.key)) {
		struct lease lease = { .private = state.key.local, .port = state.key.local_port };

		state.session.expires += time;
		if (!add_entry(&sessions, &state.key, &state.session, time, 0) || !(state.session.flags & LEASED))
			return 0;
		state.key.local = state.session.public;
		state.key.local_port = state.session.port;
		bpf_map_update_elem(&leases, &state.key, &lease, BPF_NOEXIST);
	}
	return 0;
}
