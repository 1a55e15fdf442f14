package proxy

// prefetch never faults, whatever the address.
func prefetch(s span)
