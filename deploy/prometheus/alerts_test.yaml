# For each alert, edge "bad" must fire it and edge "good", which comes close, must not.
rule_files: [alerts.yaml]
tests:
  - interval: 1m
    input_series:
      - {series: 'up{job="pocedge", instance="bad"}', values: 0x20}
      - {series: 'up{job="pocedge", instance="good"}', values: 1x20}
    alert_rule_test:
      - alertname: PocedgeDown
        eval_time: 20m
        exp_alerts:
          - exp_labels: {job: pocedge, instance: bad, severity: critical}
            exp_annotations:
              summary: The edge does not answer.
              runbook: troubleshooting.md#the-edge-does-not-start
  - interval: 1m
    input_series:
      - {series: 'pocedge_ready{job="bad", instance="active"}', values: 0x20}
      - {series: 'pocedge_ready{job="good", instance="active"}', values: 1x20}
      - {series: 'pocedge_ready{job="good", instance="standby"}', values: 0x20}
    alert_rule_test:
      - alertname: PocedgeNotReady
        eval_time: 20m
        exp_alerts:
          - exp_labels: {job: bad, severity: critical}
            exp_annotations:
              summary: No edge takes new sessions or calls.
              runbook: troubleshooting.md#requests-are-refused
  - interval: 1m
    input_series:
      - {series: 'pocedge_store_failing{job="pocedge", instance="bad"}', values: 1x20}
      - {series: 'pocedge_store_failing{job="pocedge", instance="good"}', values: 0 1 0x18}
    alert_rule_test:
      - alertname: PocedgeStoreFailing
        eval_time: 20m
        exp_alerts:
          - exp_labels: {job: pocedge, instance: bad, severity: critical}
            exp_annotations:
              summary: The store cannot be written, so new work is refused.
              runbook: troubleshooting.md#requests-are-refused
  - interval: 1m
    input_series:
      - {series: 'pocedge_charging_failing{job="pocedge", instance="bad"}', values: 1x20}
      - {series: 'pocedge_charging_failing{job="pocedge", instance="good"}', values: 0x20}
    alert_rule_test:
      - alertname: PocedgeChargingFailing
        eval_time: 20m
        exp_alerts:
          - exp_labels: {job: pocedge, instance: bad, severity: critical}
            exp_annotations:
              summary: Charging records cannot be written.
              runbook: troubleshooting.md#records-and-metrics
  - interval: 1m
    input_series:
      - {series: 'pocedge_controller_up{job="pocedge", instance="bad", uri="sip:a"}', values: 0x20}
      - {series: 'pocedge_controller_up{job="pocedge", instance="good", uri="sip:a"}', values: 1x20}
    alert_rule_test:
      - alertname: PocedgeControllerDown
        eval_time: 20m
        exp_alerts:
          - exp_labels: {job: pocedge, instance: bad, uri: "sip:a", severity: warning}
            exp_annotations:
              summary: A controlling server does not answer.
              runbook: troubleshooting.md#calls-fail
  - interval: 1m
    input_series:
      - {series: 'pocedge_calls_ended_total{job="pocedge", instance="bad", outcome="failed"}', values: 0+60x20}
      - {series: 'pocedge_calls_ended_total{job="pocedge", instance="bad", outcome="connected"}', values: 0+60x20}
      - {series: 'pocedge_calls_ended_total{job="pocedge", instance="good", outcome="failed"}', values: 0+60x20}
      - {series: 'pocedge_calls_ended_total{job="pocedge", instance="good", outcome="connected"}', values: 0+600x20}
    alert_rule_test:
      - alertname: PocedgeCallsFailing
        eval_time: 20m
        exp_alerts:
          - exp_labels: {job: pocedge, instance: bad, severity: warning}
            exp_annotations:
              summary: Over a quarter of calls never connect.
              runbook: troubleshooting.md#calls-fail
  - interval: 1m
    input_series:
      - {series: 'pocedge_packets_total{job="pocedge", instance="bad", path="user"}', values: 0+60000x20}
      - {series: 'pocedge_packets_total{job="pocedge", instance="bad", path="kernel"}', values: 0+600x20}
      - {series: 'pocedge_packets_total{job="pocedge", instance="good", path="user"}', values: 0+60000x20}
      - {series: 'pocedge_packets_total{job="pocedge", instance="good", path="kernel"}', values: 0+600000x20}
    alert_rule_test:
      - alertname: PocedgeKernelPathLost
        eval_time: 20m
        exp_alerts:
          - exp_labels: {job: pocedge, instance: bad, severity: warning}
            exp_annotations:
              summary: Most packets go through user space.
              runbook: troubleshooting.md#media-goes-through-user-space
  - interval: 1m
    input_series:
      - {series: 'pocedge_drops_total{job="pocedge", instance="bad", reason="socket_overflow"}', values: 0+600x20}
      - {series: 'pocedge_drops_total{job="pocedge", instance="good", reason="gate"}', values: 0+600x20}
    alert_rule_test:
      - alertname: PocedgeDroppingPackets
        eval_time: 20m
        exp_alerts:
          - exp_labels: {job: pocedge, instance: bad, reason: socket_overflow, severity: warning}
            exp_annotations:
              summary: Packets of calls are being lost in the edge.
              runbook: troubleshooting.md#speech-is-missing-or-broken
  - interval: 1m
    input_series:
      - {series: 'pocedge_request_to_grant_seconds_bucket{job="pocedge", instance="bad", le="0.1"}', values: 0+50x20}
      - {series: 'pocedge_request_to_grant_seconds_bucket{job="pocedge", instance="bad", le="1"}', values: 0+100x20}
      - {series: 'pocedge_request_to_grant_seconds_bucket{job="pocedge", instance="bad", le="+Inf"}', values: 0+100x20}
      - {series: 'pocedge_request_to_grant_seconds_bucket{job="pocedge", instance="good", le="0.1"}', values: 0+99x20}
      - {series: 'pocedge_request_to_grant_seconds_bucket{job="pocedge", instance="good", le="1"}', values: 0+100x20}
      - {series: 'pocedge_request_to_grant_seconds_bucket{job="pocedge", instance="good", le="+Inf"}', values: 0+100x20}
    alert_rule_test:
      - alertname: PocedgeSlowFloor
        eval_time: 20m
        exp_alerts:
          - exp_labels: {job: pocedge, instance: bad, severity: warning}
            exp_annotations:
              summary: One request for the floor in twenty takes over 300 ms.
              runbook: troubleshooting.md#speech-is-missing-or-broken
  - interval: 1m
    input_series:
      - {series: 'pocedge_timer_giveups_total{job="pocedge", instance="bad", timer="t15"}', values: 0+30x20}
      - {series: 'pocedge_timer_giveups_total{job="pocedge", instance="good", timer="t15"}', values: 0+1x20}
    alert_rule_test:
      - alertname: PocedgeHandsetsNotAnswering
        eval_time: 20m
        exp_alerts:
          - exp_labels: {job: pocedge, instance: bad, severity: warning}
            exp_annotations:
              summary: Handsets do not acknowledge Connect.
              runbook: troubleshooting.md#calls-fail
  - interval: 1m
    input_series:
      - {series: 'pocedge_limit_hits_total{job="pocedge", instance="bad", limit="ports"}', values: 0x17 1 1 1}
      - {series: 'pocedge_limit_hits_total{job="pocedge", instance="good", limit="failed_logins"}', values: 0+5x20}
    alert_rule_test:
      - alertname: PocedgeAtCapacity
        eval_time: 20m
        exp_alerts:
          - exp_labels: {job: pocedge, instance: bad, limit: ports, severity: warning}
            exp_annotations:
              summary: Work is refused for lack of capacity.
              runbook: troubleshooting.md#requests-are-refused
  - interval: 1m
    input_series:
      - {series: 'process_open_fds{job="pocedge", instance="bad"}', values: 900x20}
      - {series: 'process_max_fds{job="pocedge", instance="bad"}', values: 1000x20}
      - {series: 'process_open_fds{job="pocedge", instance="good"}', values: 500x20}
      - {series: 'process_max_fds{job="pocedge", instance="good"}', values: 1000x20}
    alert_rule_test:
      - alertname: PocedgeShortOfDescriptors
        eval_time: 20m
        exp_alerts:
          - exp_labels: {job: pocedge, instance: bad, severity: warning}
            exp_annotations:
              summary: Over 80% of the descriptors are in use.
              runbook: troubleshooting.md#requests-are-refused
  - interval: 1m
    input_series:
      - {series: 'process_start_time_seconds{job="pocedge", instance="bad"}', values: 0+60x20}
      - {series: 'process_start_time_seconds{job="pocedge", instance="good"}', values: 0x14 900x5}
    alert_rule_test:
      - alertname: PocedgeRestarting
        eval_time: 20m
        exp_alerts:
          - exp_labels: {job: pocedge, instance: bad, severity: warning}
            exp_annotations:
              summary: The edge keeps restarting.
              runbook: troubleshooting.md#the-edge-does-not-start
  - interval: 1m
    input_series:
      - {series: 'pocedge_redis_up{job="pocedge", instance="bad"}', values: 0x20}
      - {series: 'pocedge_redis_up{job="pocedge", instance="good"}', values: 1x19 0}
    alert_rule_test:
      - alertname: PocedgeRedisDown
        eval_time: 20m
        exp_alerts:
          - exp_labels: {job: pocedge, instance: bad, severity: critical}
            exp_annotations:
              summary: The node cannot reach Redis.
              runbook: troubleshooting.md#requests-are-refused
