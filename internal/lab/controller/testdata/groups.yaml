sip: [udp://127.0.0.1:5070, tcp://127.0.0.1:5070]
edge: sip:127.0.0.1:5062
trusted: [127.0.0.0/8]
ports: 40000-40999
priority: high
early_grant: false
buffer: 100
timers: {t1: 1s, t2: 2s, t3: 3s, t4: 0, t7: 7s, t8: 8s, t9: 9s, pause: 10s, ring: 11s, idle_repeats: 12, revoke_repeats: 13}
groups:
  - uri: sip:fleet@poc.example
    name: Équipe 1
    members:
      - {uri: "sip:dan@poc.example", name: Dispatch, priority: pre-emptive, distinguished: true}
      - sip:ann@poc.example
      - uri: tel:+15550100
        priority: listen-only
  - uri: sip:lobby@poc.example
    type: chat
