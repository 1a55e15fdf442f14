# A configuration for an edge with one address on each side.
# Put in your own addresses and names, then run: pocedge check -c pocedge.yaml
# Sections from `timers` on show the defaults. docs/configuration.md is the reference.

# The side of the handsets.
access:
  sip:
    - udp://192.0.2.1:5060
    - tcp://192.0.2.1:5060
    # - tls://192.0.2.1:5061
    # - udp://[2001:db8::1]:5060
  # tls: {certificate: edge.crt, key: edge.key}
  # Under 1:1 NAT, the public address to write in SIP and SDP for a local one.
  # advertise: {192.0.2.1: 203.0.113.1}
  media:
    ports: 10000-19999
  # Identities are believed from these sources, such as your SIP core.
  # Everyone else must log in.
  trusted: []

# The side of the controlling servers.
core:
  sip:
    - udp://198.51.100.1:5060
    - tcp://198.51.100.1:5060
  media:
    ports: 20000-29999
  # Who may send requests here, besides the controllers.
  trusted: []
  controllers:
    - {domain: "*", uri: "sip:198.51.100.10:5060"}
    - {domain: "*", uri: "sip:198.51.100.11:5060", priority: 1} # the standby

# An INVITE to this URI with no recipient list opens a session.
factory: sip:factory@poc.example

users:
  file: users # beside this file; fill it with: pocedge user add NAME -c pocedge.yaml
  answer: automatic

# Sessions and calls are kept here, and go on after a restart.
state:
  dir: /var/lib/pocedge

timers:
  t15: 1s # Connect is repeated at this interval
  t16: 1s # and Disconnect at this one
  attempts: 4
  hold: 3s
  answer: 60s
  failover: 2s
  probe: 10s
  session: 30m
  keepalive: 25s

limits:
  calls_per_user: 8
  sessions_per_user: 32
  sessions_per_source: 3000
  sessions: 200000
  requests_per_second: 200 # from each source that is not trusted
  trusted_requests_per_second: 10000
  failed_logins_per_minute: 30
  connections: 10000
  connections_per_source: 1000
  packets_per_second: 2000 # for each flow
  floor_per_second: 50

dscp: {media: 46, floor: 46, sip: 24}

fastpath:
  mode: auto # or xdp, tcx, off

admin:
  listen: 127.0.0.1:9360 # /healthz, /readyz, /metrics

log: {level: info, format: text}
