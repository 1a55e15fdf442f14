# One node of a cluster. Its active host and its standby have this same file,
# and the addresses in it are the floating ones of keepalived.conf.
access:
  sip: [udp://192.0.2.1:5060]
  trusted: [192.0.2.5] # Kamailio, which logs users in
core:
  # The first listener names the node, and takes the INVITEs that other nodes pass on.
  sip: [udp://198.51.100.1:5060]
  controllers:
    - uri: sip:198.51.100.10:5060
factory: sip:factory@poc.example
state:
  redis:
    addresses: [198.51.100.20:6379]
    password_file: redis.password
