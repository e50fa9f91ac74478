// Somebody else's programs, of which the agent knows nothing.

#include <linux/bpf.h>

#define SECTION(name) __attribute__((section(name), used))
#define IPV4 0x08
#define TAKEN_PORT 8001
#define TC_CONTINUE (-1)
#define TC_DROP 2

static __attribute__((always_inline)) int is_for_taken_port(__u8 *frame, __u8 *end)
{
	if (frame + 14 > end)
		return 0;
	__u8 *port = frame + (frame[12] == IPV4 ? 36 : 56);
	return port + 2 <= end && (port[0] << 8 | port[1]) == TAKEN_PORT;
}

SECTION("xdp") int takes_a_port_in_xdp(struct xdp_md *xdp)
{
	return is_for_taken_port((void *)(long)xdp->data, (void *)(long)xdp->data_end) ? XDP_DROP : XDP_PASS;
}

SECTION("tc") int takes_a_port_in_tc(struct __sk_buff *skb)
{
	// As Cilium does, it trusts these bits to be its own.
	if (skb->tc_index & 0xff)
		return TC_CONTINUE;
	return is_for_taken_port((void *)(long)skb->data, (void *)(long)skb->data_end) ? TC_DROP : TC_CONTINUE;
}
