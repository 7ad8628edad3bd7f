/* SPDX-License-Identifier: MIT OR GPL-2.0-only */
/*
 * Flow logs: the verdicts of ACL rules that have logging on. They wait in a ring buffer, even while the agent is down.
 */
#pragma once
#include "rate_limit.h"

/* The limit for each NIC. */
#define RECORDS_PER_SECOND 1000

/* Queues one flow log record, or counts it as lost if a rate limit or a full ring buffer prevents that. */
__noinline int log_flow(const struct acl_query *query, const struct rule *rule)
{
	struct config *config = get_config();

	if (!query || !rule || !config || !(config->flags & FLOW_LOGS_ON))
		return 0;

	__u64 nic = query->nic;
	bool may = within_rate(nic, RATE_FLOW_LOG, RECORDS_PER_SECOND, 1) &&
		   take_rate(tenant_of(nic), SHARED_RECORDS, 1, WAITING_IN(records, struct flow_log_record));
	struct flow_log_record *record = may ? bpf_ringbuf_reserve(&records, sizeof(*record), 0) : NULL;

	if (!record) {
		struct budget *budget = bpf_map_lookup_elem(&budgets, &nic);

		if (budget)
			__sync_fetch_and_add(&budget->lost_records, 1);
		return 0;
	}
	record->time = bpf_ktime_get_boot_ns();
	record->question = *query;
	record->rule = *rule;
	/* The agent polls every second, so it needs no wake-up. */
	bpf_ringbuf_submit(record, BPF_RB_NO_WAKEUP);
	return 0;
}
