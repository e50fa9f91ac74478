// SPDX-License-Identifier: BSD-2-Clause OR GPL-2.0-only
// Ends a migration's pause if its agent dies. A timer does that, since it works whichever release's programs the hooks
// have. It runs for as long as its map is pinned. See dataplane/pinned/pause.py.
#pragma once

#include "state/maps.h"

#define PAUSE_SECONDS 5
#define MONOTONIC_CLOCK 1

struct pause {
	struct bpf_timer timer;
};

MAP(pause_timer, ARRAY, __u32, struct pause, 1, 0);

static long resume_frontend(__u32 record, void *unused __attribute__((unused)))
{
	struct frontend *frontend = element(&frontends, record);
	if (frontend && frontend->flags & FRONTEND_PAUSED)
		frontend->flags &= ~(FRONTEND_PAUSED | FRONTEND_TAKES_NO_NEW_FLOWS);
	return 0;
}

static int resume_frontends(void)
{
	bpf_loop(FRONTEND_RECORDS, resume_frontend, NULL, 0);
	return 0;
}

// Returns 0, or a negative error number.
INLINE int restart_pause_timer(void)
{
	struct pause *pause = element(&pause_timer, 0);
	if (!pause)
		return -1;
	// This fails, and does no harm, if an earlier call has done it.
	bpf_timer_init(&pause->timer, &pause_timer, MONOTONIC_CLOCK);
	return bpf_timer_set_callback(&pause->timer, resume_frontends) ?:
		       bpf_timer_start(&pause->timer, PAUSE_SECONDS * NANOSECONDS, 0);
}
