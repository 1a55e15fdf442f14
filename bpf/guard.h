// SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
// Keeping from the stack what would only be dropped there, or draw an ICMP error.
#pragma once

#include "flow.h"
#include "parse.h"

#define MAX_PORTS (1 << 17)
#define SENDER_BLOCKS (1 << 16)
#define BLOCK_BITS 512 // a cache line

struct port_key {
	__be32 address[4];
	__be16 port;
	__u16 unused;
};

struct port {
	__be32 mask[4]; // the part of a source that is compared
	__u32 open;	// any source may send
};

// The ports that the edge has bound.
struct {
	__uint(type, BPF_MAP_TYPE_HASH);
	__uint(map_flags, BPF_F_NO_PREALLOC);
	__type(key, struct port_key);
	__type(value, struct port);
	__uint(max_entries, MAX_PORTS);
} ports SEC(".maps");

struct sender_block {
	__u8 bits[BLOCK_BITS / 8];
};

// A Bloom filter of who may send to which ports. It errs only by letting a stranger through.
struct {
	__uint(type, BPF_MAP_TYPE_ARRAY);
	__uint(map_flags, BPF_F_MMAPABLE);
	__type(key, __u32);
	__type(value, struct sender_block);
	__uint(max_entries, SENDER_BLOCKS);
} senders SEC(".maps");

INLINE bool is_set(const struct sender_block *block, __u64 bit)
{
	return block->bits[bit / 8 % sizeof(block->bits)] >> bit % 8 & 1;
}

// may_send hashes as Guard.bitsOf does in guard.go.
INLINE bool may_send(const struct key *key, const struct port *port)
{
	__u64 hash = bpf_ntohs(key->local_port) / 2;
	for (int i = 0; i < 4; i++) {
		hash = (hash << 32 ^ hash >> 32 ^ (key->remote[i] & port->mask[i])) * 0x9e3779b97f4a7c15;
		hash ^= hash >> 29;
	}
	__u32 index = hash / BLOCK_BITS / BLOCK_BITS % SENDER_BLOCKS;
	const struct sender_block *block = bpf_map_lookup_elem(&senders, &index);
	return !block || (is_set(block, hash) && is_set(block, hash / BLOCK_BITS));
}

// has_socket is how the program knows, from the very first packet, that the process has died.
INLINE bool has_socket(void *ctx, const struct key *key)
{
	struct bpf_sock_tuple tuple = {};
	struct bpf_sock *socket;
	if (key->local[0]) {
		__builtin_memcpy(tuple.ipv6.saddr, key->remote, sizeof(key->remote));
		__builtin_memcpy(tuple.ipv6.daddr, key->local, sizeof(key->local));
		tuple.ipv6.sport = key->remote_port;
		tuple.ipv6.dport = key->local_port;
		socket = bpf_sk_lookup_udp(ctx, &tuple, sizeof(tuple.ipv6), BPF_F_CURRENT_NETNS, 0);
	} else {
		tuple.ipv4.saddr = key->remote[3];
		tuple.ipv4.daddr = key->local[3];
		tuple.ipv4.sport = key->remote_port;
		tuple.ipv4.dport = key->local_port;
		socket = bpf_sk_lookup_udp(ctx, &tuple, sizeof(tuple.ipv4), BPF_F_CURRENT_NETNS, 0);
	}
	if (!socket)
		return false;
	bpf_sk_release(socket);
	return true;
}

__noinline int xdp_has_socket(struct xdp_md *ctx, const struct key *key)
{
	return key && has_socket(ctx, key);
}

__noinline int tcx_has_socket(struct __sk_buff *skb, const struct key *key)
{
	return key && has_socket(skb, key);
}

INLINE bool is_received(enum hook hook, void *ctx, const struct key *key)
{
	return hook == XDP ? xdp_has_socket(ctx, key) : tcx_has_socket(ctx, key);
}

// guard has the last word on a packet that is about to go up.
INLINE enum verdict guard(enum hook hook, void *ctx, const struct key *key)
{
	struct port_key local = {.port = key->local_port};
	__builtin_memcpy(local.address, key->local, sizeof(key->local));
	const struct port *port = bpf_map_lookup_elem(&ports, &local);
	if (!port)
		return PASS;

	__u32 first = 0;
	struct control *settings = bpf_map_lookup_elem(&control, &first);
	struct totals *total = bpf_map_lookup_elem(&totals, &first);
	__u64 now = bpf_ktime_get_ns();
	if (!settings || !total || now >= settings->lease)
		return PASS;
	if (now < settings->attended && !port->open && !may_send(key, port))
		return drop(total, DROP_STRANGER);
	if (is_received(hook, ctx, key))
		return PASS;
	__sync_fetch_and_add(&settings->missed, 1);
	return DROP;
}
