// SPDX-License-Identifier: BSD-2-Clause OR GPL-2.0-only
// The test runner repeats a program on one buffer, which the first run leaves encapsulated. So each
// repeat starts here: restore the packet, give it the next flow, and tail-call the program under test.

#include "net/headers.h"

// Stores are laid out so that no header field straddles two: reading such a field would stall the CPU,
// which a packet that came from a device never does.
#define LINK_WORDS 2
#define SHORT_WORDS 7
#define LONG_WORDS 14

// bench/packets/driver.py has the same struct.
struct traffic {
	// The frame begins at byte 2, which aligns its IP header.
	__u64 frame[LINK_WORDS + LONG_WORDS];
	__u32 length;
	// The last four bytes of each address count through so many values. Offsets are into the IP header.
	__u32 source_offset, sources, source;
	__u32 destination_offset, destinations, destination;
	// Runs that began with a packet that the run before had changed.
	__u32 changed;
	// How far the source moves on from one packet to the next.
	__u32 step;
	// Not 0 for a packet in a tunnel, or one that is put in one to learn its token.
	__u32 token_offset, learns_tokens;
	// Counts the packets of a cycle through the sources.
	__u32 turn;
	__u32 padding[20];
};

// Each turn's token, so that they are read in order.
struct {
	int (*type)[BPF_MAP_TYPE_ARRAY];
	int (*max_entries)[1 << 20];
	int (*map_flags)[BPF_F_MMAPABLE];
	__u32 *key;
	__u64 *value;
} tokens SECTION(".maps");

struct {
	int (*type)[BPF_MAP_TYPE_ARRAY];
	int (*max_entries)[1024];
	int (*map_flags)[BPF_F_MMAPABLE];
	__u32 *key;
	struct traffic *value;
} traffic_by_cpu SECTION(".maps");

struct {
	int (*type)[BPF_MAP_TYPE_PROG_ARRAY];
	int (*max_entries)[1];
	__u32 *key, *value;
} xdp_candidate SECTION(".maps"), xdp_frags_candidate SECTION(".maps"), tc_candidate SECTION(".maps");

char program_license[] SECTION("license") = "Dual BSD/GPL";

INLINE struct traffic *own_traffic(void)
{
	__u32 cpu = bpf_get_smp_processor_id();
	return bpf_map_lookup_elem(&traffic_by_cpu, &cpu);
}

INLINE void count_through(const struct traffic *traffic, struct frame frame, __u64 offset, __u32 *position, __u32 values,
			  __u32 step)
{
	if (values == 1)
		return;
	// With no branch, which a large step would have the CPU mispredict.
	__s64 beyond = (__s64)*position + step - values;
	opaque(beyond);
	__u64 if_within = beyond >> 63;
	opaque(if_within);
	*position = beyond + (values & if_within);
	offset &= 63;
	__u32 first = *(__u32 *)((void *)(traffic->frame + LINK_WORDS) + offset);
	__u32 *address = header_at(frame, ETH_HLEN + offset, __u32);
	if (address)
		*address = net32(net32(first) + *position);
}

// Either from the last packet to its turn, or from the next turn to the packet.
INLINE void copy_token(struct traffic *traffic, struct frame frame, bool learns)
{
	if (!learns)
		traffic->turn = traffic->turn + 1 < traffic->sources ? traffic->turn + 1 : 0;
	__u64 *stored = bpf_map_lookup_elem(&tokens, &traffic->turn);
	__u32 *field = header_at(frame, ETH_HLEN + traffic->token_offset, __u32);
	if (stored && field && learns)
		*stored = *field;
	else if (stored && field && !traffic->learns_tokens)
		*field = *stored;
}

INLINE bool restore(struct traffic *traffic, struct frame frame)
{
	__u64 *ip = frame.start + ETH_HLEN;
	if ((void *)(ip + SHORT_WORDS) > frame.end)
		return false;
	*(__u64 *)frame.start = *(__u64 *)((void *)traffic->frame + 2);
	ip[-1] = traffic->frame[LINK_WORDS - 1];
	__builtin_memcpy(ip, traffic->frame + LINK_WORDS, SHORT_WORDS * sizeof(*ip));
	if ((void *)(ip + LONG_WORDS) <= frame.end)
		__builtin_memcpy(ip + SHORT_WORDS, traffic->frame + LINK_WORDS + SHORT_WORDS, (LONG_WORDS - SHORT_WORDS) * sizeof(*ip));
	count_through(traffic, frame, traffic->source_offset, &traffic->source, traffic->sources, traffic->step);
	count_through(traffic, frame, traffic->destination_offset, &traffic->destination, traffic->destinations, 1);
	if (traffic->token_offset)
		copy_token(traffic, frame, false);
	return true;
}

INLINE int drive(struct xdp_md *xdp, void *candidate)
{
	struct traffic *traffic = own_traffic();
	if (!traffic)
		return XDP_ABORTED;
	int grown = length_of(frame_of(xdp)) - traffic->length;
	if (grown) {
		traffic->changed++;
		if (traffic->learns_tokens)
			copy_token(traffic, frame_of(xdp), true);
		bpf_xdp_adjust_head(xdp, grown);
	}
	if (restore(traffic, frame_of(xdp)))
		bpf_tail_call(xdp, candidate, 0);
	return XDP_ABORTED;
}

SECTION("xdp") int drive_xdp(struct xdp_md *xdp)
{
	return drive(xdp, &xdp_candidate);
}

SECTION("xdp.frags") int drive_xdp_frags(struct xdp_md *xdp)
{
	return drive(xdp, &xdp_frags_candidate);
}

SECTION("tc") int drive_tc(struct __sk_buff *skb)
{
	struct traffic *traffic = own_traffic();
	struct frame frame = frame_of(skb);
	__u32 *ip = bytes_at(frame, ETH_HLEN, sizeof(struct ipv4));
	if (!traffic || !ip)
		return TC_DROP;
	// Words 3 and 4 hold the IPv4 addresses. The one that counts through the sources changes anyway.
	__u32 *original = (__u32 *)(traffic->frame + LINK_WORDS);
	traffic->changed += traffic->source_offset == 3 * sizeof(*ip) ? ip[4] != original[4] : ip[3] != original[3];
	if (restore(traffic, frame))
		bpf_tail_call(skb, &tc_candidate, 0);
	return TC_DROP;
}

// The least that any balancer must do: make room for a header, and transmit.
SECTION("xdp") int floor_xdp(struct xdp_md *xdp)
{
	return bpf_xdp_adjust_head(xdp, -20) ? XDP_DROP : XDP_TX;
}

SECTION("xdp") int floor_unwrap_xdp(struct xdp_md *xdp)
{
	return bpf_xdp_adjust_head(xdp, 32) ? XDP_DROP : XDP_PASS;
}

SECTION("xdp.frags") int empty_xdp(struct xdp_md *xdp __attribute__((unused)))
{
	return XDP_PASS;
}

SECTION("tc") int empty_tc(struct __sk_buff *skb __attribute__((unused)))
{
	return TC_CONTINUE;
}
