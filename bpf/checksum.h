// SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
// The Internet checksum (RFC 1071), which comes out the same in either byte order.
#pragma once

#include "flow.h"

typedef __u32 __attribute__((may_alias)) word;

// sum_words needs a size that is a constant multiple of 4.
INLINE __u64 sum_words(const void *data, int size)
{
	__u64 sum = 0;
#pragma unroll
	for (int i = 0; i < size / 4; i++)
		sum += ((const word *)data)[i];
	return sum;
}

INLINE __u16 fold(__u64 sum)
{
	sum = (sum & 0xffffffff) + (sum >> 32);
	sum = (sum & 0xffff) + (sum >> 16);
	sum = (sum & 0xffff) + (sum >> 16);
	return sum + (sum >> 16);
}

// difference is what a sum gains when words that add up to before come to add up to after.
INLINE __u16 difference(__u64 before, __u64 after)
{
	return fold(after + (__u16)~fold(before));
}

// In UDP, zero means that there is no checksum.
INLINE __u16 udp_checksum(__u64 sum)
{
	__u16 check = ~fold(sum);
	return check ? check : 0xffff;
}
