// SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
// Closing up sequence numbers where packets were left out. proxy/sequence.go is the reference.
#pragma once

#include "flow.h"
#include "parse.h"

// How far out of order a packet can be and still be told from a restarted sequence.
#define WINDOW 8

// not_after is true if a is b or shortly before it.
INLINE bool not_after(__u16 a, __u16 b)
{
	return (__u16)(b - a) < WINDOW;
}

INLINE bool is_latest_talker(const struct state *state, __u32 ssrc)
{
	return state->seen && state->ssrc == ssrc;
}

// advance notes a packet, and says whether it is newer than those before it.
INLINE bool advance(struct state *state, __u32 ssrc, __u16 sequence)
{
	if (is_latest_talker(state, ssrc) && not_after(sequence, state->sequence))
		return false;
	state->ssrc = ssrc;
	state->sequence = sequence;
	return true;
}

INLINE struct talker *find_talker(struct state *state, __u32 ssrc)
{
	__u32 count = state->talker_count;
	for (int i = 0; i < MAX_TALKERS && i < count; i++)
		if (state->talkers[i].ssrc == ssrc)
			return &state->talkers[i];
	return NULL;
}

INLINE struct talker *add_talker(struct state *state, __u32 ssrc)
{
	__u64 count = *(volatile __u32 *)&state->talker_count;
	if (count >= MAX_TALKERS)
		return NULL;
	state->talkers[count] = (struct talker){.ssrc = ssrc};
	state->talker_count = count + 1;
	return &state->talkers[count];
}

// leave_out counts each number once, so that repeats take nothing away and real loss stays a gap.
INLINE void leave_out(struct talker *t, __u16 sequence, __u32 octets, bool newest)
{
	__u16 ahead = sequence - t->last, behind = t->last - sequence;
	if (t->phase != PHASE_SKIPPING) {
		if (!newest)
			return;
		t->phase = PHASE_SKIPPING;
		t->last = sequence;
		t->counted = 0xff;
	} else if (behind >= WINDOW) {
		t->last = sequence;
		t->counted = ahead < WINDOW ? t->counted << ahead | 1 : 1;
	} else if (t->counted >> behind & 1) {
		return;
	} else {
		t->counted |= 1 << behind;
	}
	t->packets++;
	t->octets += octets;
}

// renumber refuses a straggler from before the gap, whose new number another packet has had.
INLINE bool renumber(struct talker *t, struct rtp_start *out, bool mark)
{
	__u16 sequence = bpf_ntohs(out->sequence);
	if (t->phase != PHASE_SETTLED) {
		if (not_after(sequence, t->last))
			return false;
		if (t->phase == PHASE_SKIPPING && mark)
			out->type |= RTP_MARKER;
		t->phase = not_after(t->last, sequence) ? PHASE_RESUMED : PHASE_SETTLED;
	}
	out->sequence = bpf_htons(sequence - t->packets);
	return true;
}
