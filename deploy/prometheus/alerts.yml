# Alerts for the job "tactus". Suit the thresholds of time to your hardware.
groups:
  - name: tactus
    rules:
      - alert: TactusDaemonUnreachable
        expr: up{job="tactus"} == 0
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} does not answer; look at its log and start it again"

      - alert: TactusNoLeader
        expr: count by (cluster) (up{job="tactus"}) unless on (cluster) (tactus_coordinator_leader == 1)
        for: 30s
        labels: {severity: critical}
        annotations:
          summary: "No coordinator leads, so nothing fails over and commits may wait; start one, or check etcd"

      - alert: TactusNotServing
        expr: tactus_cluster_serving == 0
        for: 30s
        labels: {severity: critical}
        annotations:
          summary: "Transactions cannot run; tactus status says what the cluster waits for"

      - alert: TactusNodeDown
        expr: tactus_cluster_node_up == 0
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "Node {{ $labels.node }} is down; start it or remove it"

      - alert: TactusUnderReplicated
        expr: tactus_cluster_partitions_under_replicated > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $value }} partitions lack a copy; start or add a node"

      - alert: TactusReplicationLag
        expr: tactus_replication_lag_seconds > 1
        for: 30s
        labels: {severity: critical}
        annotations:
          summary: "Commits on {{ $labels.instance }} wait for a copy; look for a slow disk or link"

      - alert: TactusSlowCalls
        expr: histogram_quantile(0.99, rate(tactus_call_duration_seconds_bucket[5m])) > 0.25
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "One call in a hundred on {{ $labels.instance }} takes over 250 ms"

      - alert: TactusSlowDisk
        expr: histogram_quantile(0.9, rate(tactus_log_sync_duration_seconds_bucket[5m])) > 0.05
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "Syncs on {{ $labels.instance }} take over 50 ms, and every commit waits for them"

      - alert: TactusContention
        expr: sum without (cause) (rate(tactus_conflicts_total[5m])) > rate(tactus_commits_total[5m]) + 1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} has more conflicts than commits; the live page names the keys"

      - alert: TactusMemoryNearlyFull
        expr: tactus_memory_used_bytes / tactus_memory_limit_bytes > 0.9
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} is near memory_limit; delete rows, add a node or raise it"

      - alert: TactusOutOfMemory
        expr: increase(tactus_aborts_total{cause="out_of_memory"}[5m]) > 0
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} refuses writes for lack of memory"

      - alert: TactusRefusingWrites
        expr: tactus_refusing_writes == 1
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} has had no room for writes for a minute; tactus status says why"

      - alert: TactusClockError
        expr: tactus_clock_error_seconds > 0.001
        for: 15m
        labels: {severity: info}
        annotations:
          summary: "The clock of {{ $labels.instance }} is known only to over 1 ms, so DrTM's leases rarely hold"

      - alert: TactusCredentialsExpiring
        expr: tactus_credentials_expiry_timestamp_seconds - time() < 30 * 86400
        labels: {severity: warning}
        annotations:
          summary: "The credentials of {{ $labels.instance }} expire within 30 days; issue new ones"
