// SPDX-License-Identifier: BSD-2-Clause OR GPL-2.0-only
// What the programs use of the kernel: its types, and its helpers.
#pragma once

#include <linux/bpf.h>
#include <linux/if_ether.h>
#include <linux/in.h>
#include <linux/in6.h>
#include <stdbool.h>
#include <stddef.h>

#define SECTION(name) __attribute__((section(name), used))
#define INLINE static inline __attribute__((always_inline))
// The verifier checks such a function once, on its own, so that branches do not multiply across calls.
// It knows nothing of the caller, which is why each of them tests its pointers for NULL.
#define SEPARATE __attribute__((noinline))

#define likely(condition) __builtin_expect(!!(condition), 1)
#define unlikely(condition) __builtin_expect(!!(condition), 0)
// Stops the compiler from testing one copy of a value and using another, which the verifier cannot follow.
#define opaque(value) asm volatile("" : "+r"(value))
#define read_once(value) (*(volatile const typeof(value) *)&(value))

#define net16(value) __builtin_bswap16(value)
#define net32(value) __builtin_bswap32(value)

#define NANOSECONDS 1000000000ULL
// For tc and tcx alike: go on to the next program, go past them all, or drop.
#define TC_CONTINUE (-1)
#define TC_TO_KERNEL 0
#define TC_DROP 2
// An skb's `pkt_type`.
#define FOR_THIS_HOST 0
// The index of every network namespace's loopback device.
#define LOOPBACK 1

#define HELPER(result, name, ...) \
	static result (*const bpf_##name)(__VA_ARGS__) __attribute__((unused)) = (void *)BPF_FUNC_##name

HELPER(void *, map_lookup_elem, void *map, const void *key);
HELPER(long, map_update_elem, void *map, const void *key, const void *value, __u64 flags);
HELPER(long, map_delete_elem, void *map, const void *key);
HELPER(__u64, ktime_get_coarse_ns, void);
HELPER(__u64, jiffies64, void);
HELPER(__u32, get_smp_processor_id, void);
HELPER(__u32, get_prandom_u32, void);
HELPER(long, tail_call, void *context, void *programs, __u32 index);
HELPER(long, redirect, __u32 interface, __u64 flags);
HELPER(long, clone_redirect, struct __sk_buff *skb, __u32 interface, __u64 flags);
HELPER(long, ringbuf_output, void *ring, void *data, __u64 size, __u64 flags);
HELPER(__u64, ringbuf_query, void *ring, __u64 what);
HELPER(long, xdp_adjust_head, struct xdp_md *xdp, int delta);
HELPER(long, xdp_adjust_tail, struct xdp_md *xdp, int delta);
HELPER(long, skb_pull_data, struct __sk_buff *skb, __u32 length);
HELPER(long, skb_load_bytes, struct __sk_buff *skb, __u32 offset, void *to, __u32 length);
HELPER(long, skb_load_bytes_relative, struct __sk_buff *skb, __u32 offset, void *to, __u32 length, __u32 header);
HELPER(long, skb_store_bytes, struct __sk_buff *skb, __u32 offset, const void *from, __u32 length, __u64 flags);
HELPER(long, l3_csum_replace, struct __sk_buff *skb, __u32 offset, __u64 from, __u64 to, __u64 size);
HELPER(long, l4_csum_replace, struct __sk_buff *skb, __u32 offset, __u64 from, __u64 to, __u64 flags);
HELPER(__s64, csum_diff, const void *from, __u32 from_size, const void *to, __u32 to_size, __u32 seed);
HELPER(__s64, csum_update, struct __sk_buff *skb, __u32 sum);
HELPER(long, skb_adjust_room, struct __sk_buff *skb, __s32 bytes, __u32 where, __u64 flags);
HELPER(long, skb_change_head, struct __sk_buff *skb, __u32 bytes, __u64 flags);
HELPER(long, skb_change_tail, struct __sk_buff *skb, __u32 length, __u64 flags);
HELPER(long, skb_change_proto, struct __sk_buff *skb, __be16 ethertype, __u64 flags);
HELPER(long, skb_vlan_pop, struct __sk_buff *skb);
HELPER(long, fib_lookup, void *context, struct bpf_fib_lookup *route, int size, __u32 flags);
HELPER(long, redirect_neigh, __u32 interface, struct bpf_redir_neigh *next_hop, int size, __u64 flags);
HELPER(long, redirect_peer, __u32 interface, __u64 flags);
HELPER(long, skb_change_type, struct __sk_buff *skb, __u32 type);
HELPER(long, loop, __u32 count, void *step, void *context, __u64 flags);
HELPER(long, timer_init, struct bpf_timer *timer, void *map, __u64 clock);
HELPER(long, timer_set_callback, struct bpf_timer *timer, void *callback);
HELPER(long, timer_start, struct bpf_timer *timer, __u64 nanoseconds, __u64 flags);
// These two came with multi-buffer XDP, and are called only where the kernel has it.
HELPER(__u64, xdp_get_buff_len, struct xdp_md *xdp);
HELPER(long, xdp_load_bytes, struct xdp_md *xdp, __u32 offset, void *to, __u32 length);
