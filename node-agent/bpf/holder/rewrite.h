// SPDX-License-Identifier: BSD-2-Clause OR GPL-2.0-only
// Rewrites an skb's addresses and ports. This is in tc, not XDP, because only the skb helpers know
// whether a checksum is finished yet.
#pragma once

#include "net/checksum.h"

enum end { END_SOURCE, END_DESTINATION };

INLINE __u32 address_offset(bool ipv6, enum end end)
{
	return ipv6 ? offsetof(struct ipv6, source) + end * sizeof(struct address) :
		      offsetof(struct ipv4, source) + end * sizeof(__be32);
}

// In UDP, 0 means that there is no checksum, and must stay so.
INLINE __u64 checksum_flags(const struct packet *packet)
{
	return packet->kind == PACKET_FLOW && packet->flow.protocol == IPPROTO_UDP ? BPF_F_MARK_MANGLED_0 : 0;
}

SEPARATE int rewrite_address(struct __sk_buff *skb, const struct packet *packet, __u32 network, __u32 end,
			     const struct address *to)
{
	if (!packet || !to)
		return -1;
	__u32 offset = network + address_offset(packet->ipv6, end);
	__s64 difference;
	if (packet->ipv6) {
		struct address from;
		if (bpf_skb_load_bytes(skb, offset, &from, sizeof(from)) ||
		    bpf_skb_store_bytes(skb, offset, to, sizeof(*to), BPF_F_RECOMPUTE_CSUM))
			return -1;
		difference = bpf_csum_diff(&from, sizeof(from), to, sizeof(*to), 0);
	} else {
		__be32 from, new = unmapped(to);
		if (bpf_skb_load_bytes(skb, offset, &from, sizeof(from)) || bpf_skb_store_bytes(skb, offset, &new, sizeof(new), 0) ||
		    bpf_l3_csum_replace(skb, network + offsetof(struct ipv4, checksum), from, new, sizeof(new)))
			return -1;
		// ICMP has no pseudo-header, and a quoted header's own checksum evens its change out.
		if (packet->kind == PACKET_ICMP_ERROR)
			return 0;
		difference = bpf_csum_diff(&from, sizeof(from), &new, sizeof(new), 0);
	}
	if (packet->fragment == FRAGMENT_LATER)
		return 0;
	return bpf_l4_csum_replace(skb, checksum_offset(packet), 0, difference, BPF_F_PSEUDO_HDR | checksum_flags(packet));
}

INLINE int rewrite_word(struct __sk_buff *skb, const struct packet *packet, __u32 offset, __be16 from, __be16 to)
{
	if (from == to)
		return 0;
	return bpf_skb_store_bytes(skb, offset, &to, sizeof(to), 0) ||
	       bpf_l4_csum_replace(skb, checksum_offset(packet), from, to, sizeof(to) | checksum_flags(packet));
}

SEPARATE int rewrite_any(struct __sk_buff *skb, const struct packet *packet, const struct flow_key *to, __u32 end)
{
	if (!packet || !to)
		return -1;
	const struct address *address = end == END_SOURCE ? &to->client : &to->server;
	if (rewrite_address(skb, packet, packet->network, end, address))
		return -1;
	if (packet->fragment == FRAGMENT_LATER)
		return 0;
	__u32 source_port = packet->transport, destination_port = source_port + sizeof(__be16);
	if (unlikely(packet->kind == PACKET_ICMP_ERROR)) {
		// The quoted packet ran the other way.
		if (rewrite_address(skb, packet, packet->quoted_network, !end, address))
			return -1;
		destination_port = packet->quoted_transport;
		source_port = destination_port + sizeof(__be16);
	}
	return rewrite_word(skb, packet, source_port, packet->flow.client_port, to->client_port) ||
	       rewrite_word(skb, packet, destination_port, packet->flow.server_port, to->server_port);
}

// Changes one address, and returns what that adds to a sum.
INLINE __u16 replace_address(void *ip, bool ipv6, enum end end, const struct address *to)
{
	if (ipv6) {
		struct address *field = ip + address_offset(true, end), old = { ~field->high, ~field->low };
		*field = *to;
		return folded(sum_of_address(&old) + sum_of_address(to));
	}
	struct ipv4 *header = ip;
	__be32 *field = ip + address_offset(false, end);
	__u16 change = folded((__u64)~*field + unmapped(to));
	*field = unmapped(to);
	header->checksum = ~folded((__u64)(__u16)~header->checksum + change);
	return change;
}

INLINE void adjust_checksum(__u16 *field, __u64 change, bool is_udp)
{
	__u16 adjusted = ~folded((__u16)~*field + change);
	if (!is_udp || *field)
		*field = is_udp && !adjusted ? 0xffff : adjusted;
}

// For a packet that parse_plain has accepted. A helper costs as much as all the rest, so this calls just one.
INLINE int rewrite_plain(struct __sk_buff *skb, const struct packet *packet, const struct flow_key *to, enum end end)
{
	bool is_udp = packet->flow.protocol == IPPROTO_UDP;
	__u64 offset = checksum_offset(packet);
	struct frame frame = frame_of(skb);
	__u32 *ports = header_at(frame, packet->transport, __u32);
	if (unlikely(!ports))
		return -1;
	// Or the compiler would join the two tests, in a way that Linux 6.1 cannot follow.
	opaque(ports);
	__u16 *checksum = header_at(frame, offset, __u16);
	if (unlikely(!checksum))
		return -1;
	__u16 before = *checksum;
	// A pod leaves its checksums to a device, so for a reply this is not worth asking.
	bool is_finished = end == END_DESTINATION && !skb->gso_size && before != unfinished_checksum_of(packet);
	__u32 old_ports = *ports, new_ports = to->client_port | (__u32)to->server_port << 16;
	__u64 of_ports = (__u64)~old_ports + new_ports;
	*ports = new_ports;
	__u16 of_address = replace_address(frame.start + ETH_HLEN, packet->ipv6, end, end == END_SOURCE ? &to->client : &to->server);

	// A card may have summed the whole packet. The transport checksum evens the ports out and takes the address's
	// change off that sum. IPv4's own checksum evens the address out, and in IPv6 nothing does.
	if (likely(is_finished)) {
		adjust_checksum(checksum, of_ports + of_address, is_udp);
		if (!packet->ipv6)
			bpf_csum_update(skb, (__u16)~of_address);
		return 0;
	}
	if (packet->ipv6)
		bpf_csum_update(skb, of_address);
	if (unlikely(bpf_l4_csum_replace(skb, offset, 0, of_address, BPF_F_PSEUDO_HDR | checksum_flags(packet))))
		return -1;
	if (old_ports == new_ports)
		return 0;
	// The helper has added the change to an unfinished checksum, which leaves the ports out, and taken it off a
	// finished one. Which it did shows, unless the change is zero.
	if (unlikely(of_address == 0xffff))
		return bpf_l4_csum_replace(skb, offset, old_ports, new_ports, sizeof(new_ports) | checksum_flags(packet));
	checksum = header_at(frame_of(skb), offset, __u16);
	if (checksum && folded((__u64)before + of_address + (__u16)~*checksum) != 0xffff)
		adjust_checksum(checksum, of_ports, is_udp);
	return 0;
}

// Gives the packet the ports of `to`, and at one end its address. `to` runs the way the packet does.
INLINE int rewrite_flow(struct __sk_buff *skb, const struct packet *packet, const struct flow_key *to, enum end end, bool is_plain)
{
	return is_plain ? rewrite_plain(skb, packet, to, end) : rewrite_any(skb, packet, to, end);
}

#define TCP_OPTION_END 0
#define TCP_OPTION_PADDING 1
#define TCP_OPTION_MSS 2
#define MAX_TCP_OPTIONS 12

// Every flow gets this, even one that needs no tunnel yet, since its ingress node can change.
SEPARATE int lower_mss(struct __sk_buff *skb, __u32 transport, __u32 header_length, __u32 ipv6)
{
	__u16 most = settings.tunnel_mtu - sizeof(struct tcp) - (ipv6 ? sizeof(struct ipv6) : sizeof(struct ipv4));
	const struct packet packet = { .flow.protocol = IPPROTO_TCP, .kind = PACKET_FLOW, .transport = transport };
	struct {
		__u8 kind, length;
		__be16 value;
	} option;
	__u32 offset = transport + sizeof(struct tcp), end = transport + header_length;
	for (int seen = 0; seen < MAX_TCP_OPTIONS && offset + sizeof(option) <= end; seen++) {
		if (bpf_skb_load_bytes(skb, offset, &option, sizeof(option)) || option.kind == TCP_OPTION_END)
			return 0;
		// At an odd offset the word would straddle two of the checksum's. No stack puts it there.
		if (option.kind == TCP_OPTION_MSS)
			return net16(option.value) > most && !(offset & 1) ?
				       rewrite_word(skb, &packet, offset + 2, option.value, net16(most)) : 0;
		offset += option.kind == TCP_OPTION_PADDING ? 1 : option.length;
	}
	return 0;
}
