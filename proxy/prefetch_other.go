//go:build !amd64

package proxy

func prefetch(span) {}
