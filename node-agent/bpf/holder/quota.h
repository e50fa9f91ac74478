// SPDX-License-Identifier: BSD-2-Clause OR GPL-2.0-only
// Keeps one namespace from taking all the room that never evicts. dataplane/flows/quotas.py sets the ceilings.
#pragma once

#include "state/maps.h"

// In place of a frontend's number, for a flow that no quota limits.
#define NO_QUOTA INDEX_SIZE

// The number of the record in which a frontend's namespace counts, or NO_QUOTA.
INLINE __u32 account_of(__u32 frontend_number)
{
	struct quota *own = element(&quotas, frontend_number);
	return own && own->account ? own->account - 1 : NO_QUOTA;
}

// The test and the count are not one atomic step, so each CPU can pass the ceiling by one flow.
INLINE bool admit_below(__u32 *admitted, __u32 ceiling)
{
	// Both numbers wrap.
	if ((__s32)(ceiling - *admitted) <= 0)
		return false;
	__sync_fetch_and_add(admitted, 1);
	return true;
}

INLINE bool take_from_quota(const struct frontend *frontend, enum lasting_table table)
{
	struct quota *account = element(&quotas, account_of(frontend->number));
	return !account || admit_below(&account->admitted[table], account->ceiling[table]);
}

INLINE bool is_within_quota(const struct frontend *frontend, enum lasting_table table)
{
	if (take_from_quota(frontend, table))
		return true;
	count(EVENT_FLOW_QUOTA_REACHED);
	return false;
}

INLINE bool take_scarce_room(__u32 frontend_number, __u64 table)
{
	struct scarce_quota *account = element(&scarce_quotas, account_of(frontend_number));
	opaque(table);
	table %= FLOW_TABLES;
	return !account || admit_below(&account->admitted[table], account->ceiling[table]);
}

// Handshakes end quickly. If they counted until the next sweep, a busy service would use up its quota.
INLINE void give_back_half_open_line(__u32 frontend_number)
{
	struct scarce_quota *account = element(&scarce_quotas, account_of(frontend_number));
	if (account)
		__sync_fetch_and_add(&account->admitted[TABLE_HALF_OPEN], -1);
}
