# Alerts for edges that are scraped under the job name pocedge.
# Each runbook is a section of troubleshooting.md.
groups:
  - name: pocedge
    rules:
      - alert: PocedgeDown
        expr: up{job="pocedge"} == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: The edge does not answer.
          runbook: troubleshooting.md#the-edge-does-not-start
      - alert: PocedgeNotReady
        # A standby, or one edge that drains, is no cause for alarm.
        expr: max by (job) (pocedge_ready) == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: No edge takes new sessions or calls.
          runbook: troubleshooting.md#requests-are-refused
      - alert: PocedgeStoreFailing
        expr: pocedge_store_failing == 1
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: The store cannot be written, so new work is refused.
          runbook: troubleshooting.md#requests-are-refused
      - alert: PocedgeChargingFailing
        expr: pocedge_charging_failing == 1
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: Charging records cannot be written.
          runbook: troubleshooting.md#records-and-metrics
      - alert: PocedgeControllerDown
        expr: pocedge_controller_up == 0
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: A controlling server does not answer.
          runbook: troubleshooting.md#calls-fail
      - alert: PocedgeCallsFailing
        expr: >-
          sum by (job, instance) (rate(pocedge_calls_ended_total{outcome="failed"}[5m]))
          > 0.25 * sum by (job, instance) (rate(pocedge_calls_ended_total[5m])) + 0.05
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: Over a quarter of calls never connect.
          runbook: troubleshooting.md#calls-fail
      - alert: PocedgeKernelPathLost
        expr: >-
          sum by (job, instance) (rate(pocedge_packets_total{path="user"}[5m]))
          > 0.5 * sum by (job, instance) (rate(pocedge_packets_total[5m])) + 100
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: Most packets go through user space.
          runbook: troubleshooting.md#media-goes-through-user-space
      - alert: PocedgeDroppingPackets
        expr: sum by (job, instance, reason) (rate(pocedge_drops_total{reason=~"socket_overflow|send_failed|rewrite_failed|no_route|hold_limit|rate_limit"}[5m])) > 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: Packets of calls are being lost in the edge.
          runbook: troubleshooting.md#speech-is-missing-or-broken
      - alert: PocedgeSlowFloor
        expr: histogram_quantile(0.95, sum by (job, instance, le) (rate(pocedge_request_to_grant_seconds_bucket[5m]))) > 0.3
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: One request for the floor in twenty takes over 300 ms.
          runbook: troubleshooting.md#speech-is-missing-or-broken
      - alert: PocedgeHandsetsNotAnswering
        expr: sum by (job, instance) (rate(pocedge_timer_giveups_total{timer="t15"}[5m])) > 0.1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: Handsets do not acknowledge Connect.
          runbook: troubleshooting.md#calls-fail
      - alert: PocedgeAtCapacity
        expr: increase(pocedge_limit_hits_total{limit=~"sessions|ports|overload|memory"}[5m]) > 0
        labels: {severity: warning}
        annotations:
          summary: Work is refused for lack of capacity.
          runbook: troubleshooting.md#requests-are-refused
      - alert: PocedgeShortOfDescriptors
        expr: process_open_fds{job="pocedge"} > 0.8 * process_max_fds
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: Over 80% of the descriptors are in use.
          runbook: troubleshooting.md#requests-are-refused
      - alert: PocedgeRestarting
        expr: changes(process_start_time_seconds{job="pocedge"}[15m]) > 3
        labels: {severity: warning}
        annotations:
          summary: The edge keeps restarting.
          runbook: troubleshooting.md#the-edge-does-not-start
      - alert: PocedgeRedisDown
        expr: pocedge_redis_up == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: The node cannot reach Redis.
          runbook: troubleshooting.md#requests-are-refused
