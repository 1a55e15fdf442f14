// SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
// The Internet checksum (RFC 1071), which comes out the same in either byte order.
#pragma once

#include "flow.h"

typedef __u32 __attribute__((may_alias)) word;

// sum_words takes a constant size of 4 to 20 bytes, in steps of 4. It is no loop, since clang 14 would leave it one.
INLINE __u64 sum_words(const void *data, int size)
{
	const word *w = data;
	return (__u64)w[0] + (size > 4 ? w[1] : 0) + (size > 8 ? w[2] : 0) + (size > 12 ? w[3] : 0) + (size > 16 ? w[4] : 0);
}

INLINE __u16 fold(__u64 sum)
{
	sum = (sum & 0xffffffff) + (sum >> 32);
	sum = (sum & 0xffff) + (sum >> 16);
	sum = (sum & 0xffff) + (sum >> 16);
	return sum + (sum >> 16);
}

// difference is what a sum gains when words that add up to before come to add up to after.
// A multiple of 0xffff adds nothing, and keeps it positive.
INLINE __u64 difference(__u64 before, __u64 after)
{
	return after - before + (0xffffULL << 32);
}

// In UDP, zero means that there is no checksum.
INLINE __u16 udp_checksum(__u64 sum)
{
	__u16 check = ~fold(sum);
	return check ? check : 0xffff;
}
