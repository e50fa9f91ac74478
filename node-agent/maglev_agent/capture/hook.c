// SPDX-License-Identifier: BSD-2-Clause OR GPL-2.0-only
// bcc source. bpf/state/conclude.h tail-calls these three while a capture runs.
// session.py fills in each placeholder, and only ever with numbers that it has computed.

struct trace {
	u64 words[$trace_words];
};

// session.py reads this. The frame follows it.
struct sample {
	u64 nanoseconds;
	u32 length, captured, interface, is_egress;
	struct trace trace;
};

// bcc opens pins by path, and this one names a descriptor's folder, so that no user's text gets here.
BPF_TABLE_PINNED("percpu_array", u32, struct trace, traces, 1, "/proc/self/fd/$maps_folder/traces");
BPF_TABLE_PINNED("prog", u32, u32, tc_hook, 4, "/proc/self/fd/$maps_folder/tc_hook");
BPF_PERF_OUTPUT(samples);

static inline __attribute__((always_inline)) int observe(void *context, u32 length, u32 interface,
							 u32 is_egress, int otherwise)
{
	u32 zero = 0;
	struct trace *trace = traces.lookup(&zero);
	if (!trace)
		return otherwise;
	int action = *(int *)((char *)trace + $action_offset);
	u16 outcome = *(u16 *)((char *)trace + $outcome_offset);
	u64 *flow = (u64 *)((char *)trace + $flow_offset);
	if (!($outcomes >> (outcome & 63) & 1) || !($flow_matches))
		return action;

	u32 captured = length < $snap_length ? length : $snap_length;
	struct sample sample = { bpf_ktime_get_ns(), length, captured, interface, is_egress, *trace };
	samples.perf_submit_skb(context, captured, &sample, sizeof(sample));
	return action;
}

int capture_xdp(struct xdp_md *xdp)
{
	u32 length = $multi_buffer ? ((u64 (*)(void *))$get_buff_len)(xdp) : xdp->data_end - xdp->data;
	return observe(xdp, length, xdp->ingress_ifindex, 0, XDP_PASS);
}

// -1 goes on to the next tc program.
int capture_tc(struct __sk_buff *skb)
{
	int action = observe(skb, skb->len, skb->ifindex, 0, -1);
	// A packet for a pod has yet to be translated.
	if (action == -1)
		tc_hook.call(skb, 1);
	return action;
}

int capture_egress(struct __sk_buff *skb)
{
	return observe(skb, skb->len, skb->ifindex, 1, -1);
}
