package rig

import (
	"errors"
	"fmt"
	"net"
	"os"
	"slices"
	"strings"

	"github.com/prometheus/procfs"
	"github.com/safchain/ethtool"

	"github.com/pocedge/pocedge/internal/lab/bench/cpu"
	"github.com/pocedge/pocedge/internal/lab/bench/traffic"
	"github.com/pocedge/pocedge/internal/lab/netlab"
)

// PrepareForPackets makes the links carry packets as network cards do. It comes before the forwarder starts.
func (r *Rig) PrepareForPackets() error {
	return errors.Join(
		// With GRO a veth has a ring, which it uses for XDP frames and for senders without TSO.
		r.Edge.SetGRO(r.ingress, true), r.Core.SetGRO(hostDevice, true), r.Access.SetGRO(hostDevice, true),
		// Off goes TSO with it; and the sink can verify only a checksum that someone has finished.
		stopChecksumOffload(r.Core, hostDevice), stopChecksumOffload(r.Edge, accessDevice),
	)
}

func stopChecksumOffload(host *netlab.Namespace, device string) error {
	return host.Do(func() error {
		tool, err := ethtool.NewEthtool()
		if err != nil {
			return err
		}
		defer tool.Close()
		return tool.Change(device, map[string]bool{"tx-checksum-ip-generic": false})
	})
}

// Connect gives the forwarder's kernel work a thread on the edge's core, and returns a generator
// on the core side and a sink on the access side. It comes after the forwarder has started.
func (r *Rig) Connect(media, floor []traffic.Flow) (generator *traffic.Generator, sink *traffic.Sink, err error) {
	if err := r.threadIngress(); err != nil {
		return nil, nil, err
	}
	var in, out, floorIn []traffic.Path
	for _, flow := range traffic.Shuffled(media) {
		in, out = append(in, flow.In), append(out, flow.Out)
	}
	for _, flow := range floor {
		floorIn = append(floorIn, flow.In)
	}
	if sink, err = traffic.NewSink(out, FloorPort); err != nil {
		return nil, nil, err
	}
	r.Defer(sink.Close)
	ingress, err := r.Edge.Netlink().LinkByName(r.ingress)
	if err != nil {
		return nil, nil, err
	}
	if err := onDevice(r.Access, hostDevice, func(device *net.Interface) error { return sink.Attach(device.Index) }); err != nil {
		return nil, nil, err
	}
	err = onDevice(r.Core, hostDevice, func(device *net.Interface) error {
		if generator, err = traffic.OnDevice(device, ingress.Attrs().HardwareAddr, in, floorIn); err == nil {
			r.Defer(generator.Close)
		}
		return err
	})
	return generator, sink, err
}

func onDevice(host *netlab.Namespace, name string, f func(*net.Interface) error) error {
	return host.Do(func() error {
		device, err := net.InterfaceByName(name)
		if err != nil {
			return err
		}
		return f(device)
	})
}

// threadIngress also moderates interrupts at 100 µs. Without that a fast forwarder would sleep and
// wake for each packet, and the figure would be that of waking.
func (r *Rig) threadIngress() error {
	if err := errors.Join(
		r.setDevice(r.ingress, "gro_flush_timeout", "100000"), r.setDevice(r.ingress, "napi_defer_hard_irqs", "2"), r.setDevice(r.ingress, "threaded", "1"),
	); err != nil {
		return fmt.Errorf("give the edge's device a thread: %w", err)
	}
	polling, err := cpu.Find(func(p procfs.ProcStat) bool { return strings.HasPrefix(p.Comm, "napi/"+r.ingress) })
	if err != nil || len(polling) != 1 {
		return errors.Join(errors.New("the kernel's threads cannot be seen: a container needs the host's PID namespace"), err)
	}
	deferred, err := cpu.Find(func(p procfs.ProcStat) bool { return p.Comm == fmt.Sprint("ksoftirqd/", r.core) })
	r.threads = slices.Concat(polling, deferred)
	return errors.Join(err, cpu.Pin(polling[0], r.core))
}

// steerToCore has the edge's core do the kernel's work for what comes from the core side, ahead of any process,
// as a card's interrupts would. A veth by itself leaves that work, and so the kernel's forwarding, to the sender.
func (r *Rig) steerToCore(steer bool) error {
	mask := "0"
	if steer {
		mask = fmt.Sprintf("%x%s", 1<<(r.core%32), strings.Repeat(",00000000", r.core/32))
	}
	return r.setDevice(r.ingress, "queues/rx-0/rps_cpus", mask)
}

// setDevice writes a setting of a device of the edge's host.
func (r *Rig) setDevice(device, name, value string) error {
	return r.Edge.Do(func() error {
		sysfs, err := mount("sysfs")
		if err != nil {
			return err
		}
		defer sysfs.Close()
		return os.WriteFile(fmt.Sprintf("/proc/self/fd/%d/class/net/%s/%s", sysfs.Fd(), device, name), []byte(value), 0)
	})
}
