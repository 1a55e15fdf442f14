// Package simulation has only tests. They join the machines of handsets, edge
// and controller through a network that loses, repeats and reorders datagrams.
//
// A failure names its seed, and -seed N plays that run again with a trace.
package simulation
