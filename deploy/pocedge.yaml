# As it stands, this edge listens on loopback only. To serve a network, replace each
# 127.0.0.1 with your own address, then run: pocedge check -c pocedge.yaml
# configuration.md, in docs/ or /usr/share/doc/pocedge, describes every key.

# The side of the handsets.
access:
  sip:
    - udp://127.0.0.1:5060
    - tcp://127.0.0.1:5060
    # - tls://192.0.2.1:5061
    # - udp://[2001:db8::1]:5060
  # tls: {certificate: edge.crt, key: edge.key}
  # Under 1:1 NAT, the public address to write in SIP and SDP for a local one.
  # advertise: {192.0.2.1: 203.0.113.1}
  media:
    ports: 10000-19999
    # Send to where a handset's packets come from, since it may be behind NAT.
    send_to: source
  # Identities are believed from these sources, such as your SIP core.
  # Everyone else must log in.
  trusted: []

# The side of the controlling servers.
core:
  sip:
    - udp://127.0.0.1:5062
    - tcp://127.0.0.1:5062
  media:
    ports: 20000-29999
    # Send where the SDP says, unless a server's packets come from another address.
    # "sdp" always follows the SDP, and "source" always follows the packets.
    send_to: auto
    # Calls share ports when these run short. Set it to false if a server sends from other ports than its SDP names.
    share_ports: true
  # Who may send requests here, besides the controllers.
  trusted: []
  controllers:
    - {domain: "*", uri: "sip:127.0.0.1:5070"}
    # - {domain: "*", uri: "sip:198.51.100.11:5060", priority: 1} # a standby

# An INVITE to this URI with no recipient list opens a session. Its host is the realm of passwords.
factory: sip:factory@poc.example

users:
  file: users # beside this file; fill it with: pocedge user add NAME -c pocedge.yaml
  answer: automatic

# Sessions and calls are kept here, and go on after a restart.
state:
  dir: /var/lib/pocedge
  # redis: {addresses: [198.51.100.20:6379]} # in place of dir, for a cluster: see cluster.md

fastpath:
  mode: auto # or xdp, tcx, off
  pin: /run/pocedge/bpf # mounted for the service; as root, /sys/fs/bpf/pocedge will do
  flows: 65536 # two for each call; further calls go through user space

# A line of JSON for each call.
charging:
  file: /var/log/pocedge/charging.jsonl

# The console, the API, /metrics, /healthz and /readyz.
admin:
  listen: 127.0.0.1:9360
  # token_file: token # required on any other address

# A copy of SIP and RTCP for Homer.
# hep: {collector: 198.51.100.20:9060}

# The rest shows the defaults.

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
  sessions: 1000000
  requests_per_second: 200 # from each source that is not trusted
  trusted_requests_per_second: 10000
  failed_logins_per_minute: 30
  connections: 10000
  connections_per_source: 1000
  packets_per_second: 2000 # for each flow
  floor_per_second: 50

dscp: {media: 46, floor: 46, sip: 24}

log: {level: info, format: text}
