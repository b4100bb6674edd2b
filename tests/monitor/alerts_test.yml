# For `promtool test rules`. Each instance called "well" is just short of its alert.
rule_files:
  - ../../deploy/prometheus/alerts.yml
evaluation_interval: 1m

tests:
  - interval: 1m
    input_series:
      - {series: 'up{job="tactus", cluster="a", instance="well"}', values: 1x20}
      - {series: 'up{job="tactus", cluster="b", instance="gone"}', values: 1 1 0x18}
      - {series: 'up{job="other", instance="foreign"}', values: 0x20}
      - {series: 'tactus_coordinator_leader{cluster="a", instance="well"}', values: 1x20}
      - {series: 'tactus_coordinator_leader{cluster="a", instance="standby"}', values: 0x20}
      - {series: 'tactus_coordinator_leader{cluster="b", instance="gone"}', values: 1 1 stale}
      - {series: 'tactus_cluster_serving{instance="well"}', values: 1x19 0}
      - {series: 'tactus_cluster_serving{instance="ill"}', values: 1 1 0x18}
      - {series: 'tactus_cluster_node_up{instance="well", node="1"}', values: 1x20}
      - {series: 'tactus_cluster_node_up{instance="ill", node="2"}', values: 1 1 0x18}
      - {series: 'tactus_cluster_partitions_under_replicated{instance="well"}', values: 0x14 4x5}
      - {series: 'tactus_cluster_partitions_under_replicated{instance="ill"}', values: 0 0 4x18}
      - {series: 'tactus_replication_lag_seconds{instance="well"}', values: 0.9x20}
      - {series: 'tactus_replication_lag_seconds{instance="ill"}', values: 0 0 5x18}
      - {series: 'tactus_call_duration_seconds_bucket{instance="well", le="0.2"}', values: 0+995x20}
      - {series: 'tactus_call_duration_seconds_bucket{instance="well", le="1"}', values: 0+1000x20}
      - {series: 'tactus_call_duration_seconds_bucket{instance="well", le="+Inf"}', values: 0+1000x20}
      - {series: 'tactus_call_duration_seconds_bucket{instance="ill", le="0.2"}', values: 0+950x20}
      - {series: 'tactus_call_duration_seconds_bucket{instance="ill", le="1"}', values: 0+1000x20}
      - {series: 'tactus_call_duration_seconds_bucket{instance="ill", le="+Inf"}', values: 0+1000x20}
      - {series: 'tactus_log_sync_duration_seconds_bucket{instance="well", le="0.04"}', values: 0+95x20}
      - {series: 'tactus_log_sync_duration_seconds_bucket{instance="well", le="1"}', values: 0+100x20}
      - {series: 'tactus_log_sync_duration_seconds_bucket{instance="well", le="+Inf"}', values: 0+100x20}
      - {series: 'tactus_log_sync_duration_seconds_bucket{instance="ill", le="0.04"}', values: 0+50x20}
      - {series: 'tactus_log_sync_duration_seconds_bucket{instance="ill", le="1"}', values: 0+100x20}
      - {series: 'tactus_log_sync_duration_seconds_bucket{instance="ill", le="+Inf"}', values: 0+100x20}
      - {series: 'tactus_commits_total{instance="well"}', values: 0+6000x20}
      - {series: 'tactus_conflicts_total{instance="well", cause="lock_busy"}', values: 0+5000x20}
      - {series: 'tactus_commits_total{instance="ill"}', values: 0+6000x20}
      - {series: 'tactus_conflicts_total{instance="ill", cause="lock_busy"}', values: 0+4000x20}
      - {series: 'tactus_conflicts_total{instance="ill", cause="read_changed"}', values: 0+4000x20}
      - {series: 'tactus_memory_limit_bytes{instance="well"}', values: 100x20}
      - {series: 'tactus_memory_used_bytes{instance="well"}', values: 89x20}
      - {series: 'tactus_memory_limit_bytes{instance="ill"}', values: 100x20}
      - {series: 'tactus_memory_used_bytes{instance="ill"}', values: 91x20}
      - {series: 'tactus_aborts_total{instance="well", cause="out_of_memory"}', values: 7x20}
      - {series: 'tactus_aborts_total{instance="well", cause="aborted"}', values: 0+9x20}
      - {series: 'tactus_aborts_total{instance="ill", cause="out_of_memory"}', values: 0x18 1 1}
      - {series: 'tactus_refusing_writes{instance="well"}', values: 0x19 1}
      - {series: 'tactus_refusing_writes{instance="ill"}', values: 0x9 1x10}
      - {series: 'tactus_clock_error_seconds{instance="well"}', values: 0.0009x20}
      - {series: 'tactus_clock_error_seconds{instance="ill"}', values: 0.002x20}
      - {series: 'tactus_credentials_expiry_timestamp_seconds{instance="well"}', values: 2600000x20}
      - {series: 'tactus_credentials_expiry_timestamp_seconds{instance="ill"}', values: 2592500x20}

    promql_expr_test:
      - expr: ALERTS{alertstate="firing"}
        eval_time: 2m
        exp_samples: []
      - expr: count by (alertname, instance, cluster) (ALERTS{alertstate="firing"})
        eval_time: 20m
        exp_samples:
          - {labels: '{alertname="TactusDaemonUnreachable", cluster="b", instance="gone"}', value: 1}
          - {labels: '{alertname="TactusNoLeader", cluster="b"}', value: 1}
          - {labels: '{alertname="TactusNotServing", instance="ill"}', value: 1}
          - {labels: '{alertname="TactusNodeDown", instance="ill"}', value: 1}
          - {labels: '{alertname="TactusUnderReplicated", instance="ill"}', value: 1}
          - {labels: '{alertname="TactusReplicationLag", instance="ill"}', value: 1}
          - {labels: '{alertname="TactusSlowCalls", instance="ill"}', value: 1}
          - {labels: '{alertname="TactusSlowDisk", instance="ill"}', value: 1}
          - {labels: '{alertname="TactusContention", instance="ill"}', value: 1}
          - {labels: '{alertname="TactusMemoryNearlyFull", instance="ill"}', value: 1}
          - {labels: '{alertname="TactusOutOfMemory", instance="ill"}', value: 1}
          - {labels: '{alertname="TactusRefusingWrites", instance="ill"}', value: 1}
          - {labels: '{alertname="TactusClockError", instance="ill"}', value: 1}
          - {labels: '{alertname="TactusCredentialsExpiring", instance="ill"}', value: 1}

    alert_rule_test:
      - alertname: TactusNodeDown
        eval_time: 3m
        exp_alerts:
          - exp_labels: {severity: warning, instance: ill, node: "2"}
            exp_annotations: {summary: Node 2 is down; start it or remove it}
