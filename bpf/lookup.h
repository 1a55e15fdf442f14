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

// find_rule also gives the index of the rule's state.
INLINE const struct rule *find_rule(const struct key *key, __u32 *state)
{
	__u32 bucket = bucket_of(key);
	const volatile link *next = bpf_map_lookup_elem(&buckets, &bucket);
	if (!next)
		return NULL;
#pragma nounroll
	for (int i = 0; i < MAX_CHAIN; i++) {
		link found = *next;
		if (!found)
			return NULL;
		__u32 index = found - 1;
		const struct rule *rule = bpf_map_lookup_elem(&rules, &index);
		if (!rule)
			return NULL;
		if (same_key(&rule->key, key)) {
			*state = found >> 32;
			return rule;
		}
		next = &rule->next;
	}
	return NULL;
}
