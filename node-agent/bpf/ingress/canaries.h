// SPDX-License-Identifier: BSD-2-Clause OR GPL-2.0-only
// Notes the packets by which the agent tests that no other program takes a frontend's: see report/canaries.py.
#pragma once

#include "state/maps.h"

// Their source is 192.0.0.8 or 100::1, which no client has. Its port gives their number.
INLINE bool take_canary(const struct flow_key *flow)
{
	__u32 number = net16(flow->client_port) - FIRST_CANARY_PORT;
	if (likely(number >= CANARIES))
		return false;
	__u64 high = __builtin_bswap64(flow->client.high), low = __builtin_bswap64(flow->client.low);
	if (high ? high != 0x100ULL << 48 || low != 1 : low != 0xffffc0000008)
		return false;
	opaque(number);
	canaries.arrived[number & (CANARIES - 1)] = true;
	return true;
}
