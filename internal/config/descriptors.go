package config

import (
	"math"
	"slices"

	"github.com/pocedge/pocedge/sip"
)

// ownDescriptors are for listeners, the store, the admin port, logs and the kernel program.
const ownDescriptors = 256

// MaxConnections returns how many SIP connections the limits allow on both sides together.
func (c *Config) MaxConnections() (count int) {
	for _, side := range c.Sides() {
		if slices.ContainsFunc(side.SIP, func(l sip.Endpoint) bool { return l.Transport != sip.UDP }) {
			count += c.Limits.Connections
		}
	}
	return count
}

// MediaSockets returns how many of the process's descriptors media may take. It leaves what all else
// could need, but no more than a quarter.
func (c *Config) MediaSockets(descriptors uint64) int {
	limit := int(min(descriptors, math.MaxInt32))
	return limit - min(limit/4, ownDescriptors+c.MaxConnections())
}
