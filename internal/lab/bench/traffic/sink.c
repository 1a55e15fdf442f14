//go:build ignore

// SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
// The sink: verifies, times and drops the generator's packets. packet.go describes them.

#include <linux/bpf.h>
#include <linux/if_ether.h>
#include <linux/in.h>
#include <linux/ip.h>
#include <linux/udp.h>
#include <stdbool.h>

#include <bpf/bpf_endian.h>
#include <bpf/bpf_helpers.h>

#define MAX_FLOWS (1 << 14)
#define FIRST_SSRC 0x10000
#define FRAME_HEADER 0xF3C0555555555555
#define AMR_SIZE 32
#define G711_SIZE 160
#define TAKEN_SIZE 44
#define TAKEN_START 0x82CC000A
#define FINE_BITS 5
#define BUCKETS ((32 - FINE_BITS + 1) << FINE_BITS)

struct expected {
	__u8 path[12]; // source and destination address, then port, as on the wire
	__u32 timestamp;
};

struct tally {
	__u64 delivered, late, disordered, invalid, flows;
	__u64 last;
	__u64 delays[BUCKETS], floor_delays[BUCKETS];
};

struct {
	__uint(type, BPF_MAP_TYPE_ARRAY);
	__uint(max_entries, MAX_FLOWS);
	__type(key, __u32);
	__type(value, struct expected);
} flows SEC(".maps");

// A veth has one queue, so only one CPU counts at a time.
struct tally tally;

volatile const __u16 media_port, floor_port;
volatile const __u64 deadline;

struct headers {
	struct ethhdr ethernet;
	struct iphdr ip;
	struct udphdr udp;
} __attribute__((packed));

#define LOAD(type, at) (*(type *)(at))

static __always_inline void add_delay(__u64 *histogram, __u64 delay)
{
	__u32 ns = delay > 0xFFFFFFFF ? 0xFFFFFFFF : delay, shift = 0;
	for (__u32 step = 16; step; step /= 2)
		if (ns >> (shift + step) >> FINE_BITS)
			shift += step;
	__u64 bucket = (shift << FINE_BITS) + (ns >> shift);
	asm volatile("" : "+r"(bucket)); // keeps the bound below, which the verifier needs
	if (bucket < BUCKETS)
		histogram[bucket]++;
}

static __always_inline bool sums_to_zero(void *at, const int size, __u64 sum)
{
#pragma unroll
	for (int i = 0; i < size; i += 4)
		sum += LOAD(__u32, at + i);
	return sum % 0xFFFF == 0;
}

static __always_inline bool is_whole(struct headers *h, const int size)
{
	const int udp_size = sizeof(h->udp) + size;
	void *ip = (void *)h + sizeof(h->ethernet);
	return h->ip.tot_len == bpf_htons(sizeof(h->ip) + udp_size) && h->udp.len == bpf_htons(udp_size) &&
	       sums_to_zero(ip, sizeof(h->ip), 0) && sums_to_zero(ip + 12, 8 + udp_size, bpf_htons(IPPROTO_UDP + udp_size));
}

static __always_inline bool take_rtp(struct headers *h, void *end, const int size)
{
	void *rtp = h + 1, *payload = rtp + 12, *path = (void *)h + sizeof(h->ethernet) + 12;
	if (payload + size > end || !is_whole(h, 12 + size) || LOAD(__u64, payload) != bpf_cpu_to_be64(FRAME_HEADER))
		return false;
	__u64 sent = LOAD(__u64, payload + 8), checksum = LOAD(__u64, rtp) ^ LOAD(__u64, rtp + 4) ^ sent;
#pragma unroll
	for (int i = 16; i < size; i += 8)
		if (LOAD(__u64, payload + i) != checksum)
			return false;
	__u32 index = bpf_ntohl(LOAD(__u32, rtp + 8)) - FIRST_SSRC, timestamp = bpf_ntohl(LOAD(__u32, rtp + 4));
	struct expected *flow = bpf_map_lookup_elem(&flows, &index);
	if (!flow || LOAD(__u64, flow->path) != LOAD(__u64, path) || LOAD(__u32, flow->path + 8) != LOAD(__u32, path + 8))
		return false;

	if (!flow->timestamp) {
		tally.flows++;
	} else if ((__s32)(timestamp - flow->timestamp) <= 0) {
		tally.disordered++;
		return true;
	}
	flow->timestamp = timestamp;
	tally.last = bpf_ktime_get_ns();
	__u64 delay = tally.last - bpf_be64_to_cpu(sent);
	tally.delivered++;
	if (delay > deadline)
		tally.late++;
	add_delay(tally.delays, delay);
	return true;
}

SEC("xdp")
int take(struct xdp_md *ctx)
{
	struct headers *h = (void *)(long)ctx->data;
	void *end = (void *)(long)ctx->data_end, *data = h + 1;
	if (data > end || h->ethernet.h_proto != bpf_htons(ETH_P_IP) || h->ip.protocol != IPPROTO_UDP)
		return XDP_PASS;

	__u16 port = bpf_ntohs(h->udp.dest);
	if (port == media_port) {
		if (!(h->udp.len == bpf_htons(8 + 12 + AMR_SIZE) ? take_rtp(h, end, AMR_SIZE) : take_rtp(h, end, G711_SIZE)))
			tally.invalid++;
		return XDP_DROP;
	}
	if (port != floor_port || data + TAKEN_SIZE > end || LOAD(__u32, data) != bpf_htonl(TAKEN_START))
		return XDP_PASS;
	if (is_whole(h, TAKEN_SIZE))
		add_delay(tally.floor_delays, (__u32)(bpf_ktime_get_ns() - bpf_ntohl(LOAD(__u32, data + 12))));
	else
		tally.invalid++;
	return XDP_DROP;
}

char LICENSE[] SEC("license") = "Dual BSD/GPL";
