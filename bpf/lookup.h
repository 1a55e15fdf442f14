// SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
// Finding a packet's rule. rules.go writes the table, through mapped memory.
//
// With many flows a packet's cost is its cache misses. The kernel's hash map takes three in a row, for
// bucket, rule and state. Here a link names both rule and state, so the CPU fetches them together.
#pragma once

#include "flow.h"

#define MAX_CHAIN 10

// The loader sets both.
volatile const __u64 hash_seed;
volatile const __u32 bucket_mask;

// The link to the first rule of each chain. The loader sets the size.
struct {
	__uint(type, BPF_MAP_TYPE_ARRAY);
	__uint(map_flags, BPF_F_MMAPABLE);
	__type(key, __u32);
	__type(value, link);
	__uint(max_entries, 1);
} buckets SEC(".maps");

INLINE __u64 mix(__u64 hash, __u64 word)
{
	hash = (hash ^ word) * 0x9e3779b97f4a7c15;
	return hash ^ hash >> 32;
}

// bucket_of hashes as ruleTable.bucketOf does in rules.go.
INLINE __u32 bucket_of(const struct key *key)
{
	__u64 hash = mix(hash_seed, (__u32)key->local_port << 16 | key->remote_port);
#pragma unroll
	for (int i = 0; i < 4; i++)
		hash = mix(hash, (__u64)key->local[i] << 32 | key->remote[i]);
	return mix(hash, 0) & bucket_mask;
}

INLINE bool same_key(const struct key *a, const struct key *b)
{
	__u32 differs = (a->local_port ^ b->local_port) | (a->remote_port ^ b->remote_port);
#pragma unroll
	for (int i = 0; i < 4; i++)
		differs |= (a->local[i] ^ b->local[i]) | (a->remote[i] ^ b->remote[i]);
	return !differs;
}

// BPF has no prefetch, but a load whose value nobody wants does not hold up the next.
INLINE void fetch(const __u32 *word)
{
	(void)*(const volatile __u32 *)word;
}

struct flow {
	const struct rule *rule;
	struct state *state;
	__u32 index; // of the state
};

INLINE bool find_flow(const struct key *key, struct flow *flow)
{
	__u32 bucket = bucket_of(key);
	const volatile link *next = bpf_map_lookup_elem(&buckets, &bucket);
	if (!next)
		return false;
#pragma nounroll
	for (int i = 0; i < MAX_CHAIN; i++) {
		link found = *next;
		__u32 rule_index = found - 1, state_index = found >> 32;
		const struct rule *rule = bpf_map_lookup_elem(&rules, &rule_index); // none for an empty link
		struct state *state = bpf_map_lookup_elem(&states, &state_index);
		if (!rule || !state)
			return false;
		fetch(&state->gate);
		fetch(&rule->state);
		if (same_key(&rule->key, key)) {
			*flow = (struct flow){rule, state, found >> 32};
			return true;
		}
		next = &rule->next;
	}
	return false;
}
