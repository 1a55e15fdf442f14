// SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
// Copying packets to user space while they stay on the kernel path.
#pragma once

#include "flow.h"
#include "parse.h"

#define SNAP_LENGTH 1472
#define CAPTURE_TAGS 256

// A record is a packet as it arrived, and what is needed to tell how it left.
struct record {
	__u64 flow, at;
	struct key in, out;
	__u32 length;
	__u8 start[sizeof(struct rtp_start)];
	__u8 tag;
	__u8 forwarded;
	__u8 data[SNAP_LENGTH];
};

struct {
	__uint(type, BPF_MAP_TYPE_RINGBUF);
	__uint(max_entries, 1 << 21);
} records SEC(".maps");

// By tag, the packets that found the ring full.
struct {
	__uint(type, BPF_MAP_TYPE_ARRAY);
	__type(key, __u32);
	__type(value, __u64);
	__uint(max_entries, CAPTURE_TAGS);
} losses SEC(".maps");

const struct record *export_record __attribute__((unused));

// capture takes a packet whose bytes have not changed yet. out is NULL for one that is dropped.
INLINE void capture(enum hook hook, void *ctx, const struct packet *p, const struct rule *rule,
		    const struct state *state, const struct rtp_start *out)
{
	__u32 tag = rule->capture;
	struct record *record = bpf_ringbuf_reserve(&records, sizeof(*record), 0);
	if (!record) {
		__u64 *lost = bpf_map_lookup_elem(&losses, &tag);
		if (lost)
			__sync_fetch_and_add(lost, 1);
		return;
	}
	record->flow = state->id;
	record->at = bpf_ktime_get_ns();
	record->in = p->key;
	__builtin_memcpy(record->out.local, rule->source, sizeof(rule->source));
	__builtin_memcpy(record->out.remote, rule->destination, sizeof(rule->destination));
	record->out.local_port = rule->source_port;
	record->out.remote_port = rule->destination_port;
	record->length = p->length;
	record->tag = tag;
	record->forwarded = out != NULL;
	if (out)
		__builtin_memcpy(record->start, out, sizeof(*out));

	__u64 last = p->length - 1;
	barrier_var(last); // keeps the comparison, by which the verifier knows the bounds
	if (last >= SNAP_LENGTH)
		last = SNAP_LENGTH - 1;
	if (load(hook, ctx, p->udp_offset + sizeof(struct udphdr), record->data, last + 1))
		bpf_ringbuf_submit(record, 0);
	else
		bpf_ringbuf_discard(record, 0);
}
