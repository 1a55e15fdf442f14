//go:build ignore

// SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
// The members of a group: each takes its own Taken and speech. burst.go describes the packets.

#include <linux/bpf.h>
#include <linux/if_ether.h>
#include <linux/in.h>
#include <linux/ip.h>
#include <linux/pkt_cls.h>
#include <linux/udp.h>

#include <bpf/bpf_endian.h>
#include <bpf/bpf_helpers.h>

#define MAX_FLOWS (1 << 14)
#define TALKER_SSRC 0x7A1CE400
#define TAKEN_START 0x82CC

struct heard {
	__u64 taken, first; // when they came
	__u64 slowest;
	__u32 packets, latest;
};

// Only the relay's core delivers to the members, so only one CPU counts at a time.
struct heard members[MAX_FLOWS];
__u64 arrived, crossed, disordered;

volatile const __u32 first_address;
volatile const __u16 media_port, floor_port;

struct datagram {
	struct ethhdr ethernet;
	struct iphdr ip;
	struct udphdr udp;
	__be16 start, sequence;
	__be32 timestamp, ssrc;
	__be64 contents, sent;
	__be32 member, count;
} __attribute__((packed));

SEC("tcx/ingress")
int hear(struct __sk_buff *skb)
{
	struct datagram d;
	if (bpf_skb_load_bytes(skb, 0, &d, sizeof(d)) || d.ethernet.h_proto != bpf_htons(ETH_P_IP) || d.ip.protocol != IPPROTO_UDP)
		return TC_ACT_OK;
	__u64 index = bpf_ntohl(d.ip.daddr) - first_address;
	asm volatile("" : "+r"(index)); // keeps the bound below, which the verifier needs
	if (index >= MAX_FLOWS)
		return TC_ACT_OK;
	struct heard *member = &members[index];
	__u16 port = bpf_ntohs(d.udp.dest);

	if (port == floor_port && d.start == bpf_htons(TAKEN_START)) {
		arrived++;
		if (member->taken)
			crossed++; // it was sent only one
		else
			member->taken = bpf_ktime_get_ns();
		return TC_ACT_SHOT;
	}
	if (port != media_port)
		return TC_ACT_OK;

	arrived++;
	__u32 count = bpf_ntohl(d.count);
	if (bpf_ntohl(d.member) != index || d.ssrc != bpf_htonl(TALKER_SSRC)) {
		crossed++;
	} else if (count <= member->latest) {
		disordered++;
	} else {
		__u64 now = bpf_ktime_get_ns(), delay = now - bpf_be64_to_cpu(d.sent);
		if (!member->packets++)
			member->first = now;
		if (delay > member->slowest)
			member->slowest = delay;
		member->latest = count;
	}
	return TC_ACT_SHOT;
}

char LICENSE[] SEC("license") = "Dual BSD/GPL";
