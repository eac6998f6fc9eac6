# Alerts on the metrics of `cascadefs status --prometheus`. List this file under `rule_files`.
groups:
  - name: cascadefs
    rules:
      - alert: CascadefsDown
        expr: cascadefs_up == 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "The pool of {{ $labels.config }} cannot be opened."
      - alert: CascadefsDamaged
        expr: cascadefs_health{health="damaged"} == 1
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "The pool of {{ $labels.config }} has files that cannot be read."
      - alert: CascadefsOutage
        expr: cascadefs_outage == 1
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "Programs cannot save to the pool of {{ $labels.config }}: {{ $labels.kind }}."
      - alert: CascadefsNoRedundancy
        expr: cascadefs_losses_survived == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "The pool of {{ $labels.config }} cannot lose another disk."
      - alert: CascadefsDegraded
        expr: cascadefs_health{health="degraded"} == 1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "The pool of {{ $labels.config }} lacks its full redundancy."
      - alert: CascadefsDiskErrors
        expr: >-
          increase(cascadefs_disk_read_errors_total[1h])
          + increase(cascadefs_disk_write_errors_total[1h])
          + increase(cascadefs_disk_checksum_errors_total[1h]) > 0
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.disk }} has had errors in the last hour."
      - alert: CascadefsNearlyFull
        expr: cascadefs_free_bytes / cascadefs_size_bytes < 0.05
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: "The pool of {{ $labels.config }} has less than 5% of its room left."
      - alert: CascadefsScrubOverdue
        expr: time() - (cascadefs_last_scrub_timestamp_seconds > 0) > 45 * 86400
        labels: {severity: warning}
        annotations:
          summary: "The pool of {{ $labels.config }} has not been scrubbed for 45 days."
      - alert: CascadefsPaused
        expr: cascadefs_paused == 1
        for: 1d
        labels: {severity: warning}
        annotations:
          summary: "The {{ $labels.work }} of the pool of {{ $labels.config }} has been paused for a day."
      - alert: CascadefsDomainAtRisk
        expr: cascadefs_domain_data_survives == 0
        for: 1h
        labels: {severity: warning}
        annotations:
          summary: "The pool of {{ $labels.config }} would not survive the loss of {{ $labels.domain }}."
      - alert: CascadefsCacheUnused
        expr: cascadefs_cache_state{state=~"failed|full"} == 1
        for: 1h
        labels: {severity: info}
        annotations:
          summary: "The cache of the pool of {{ $labels.config }} is {{ $labels.state }}."
      - alert: CascadefsMetricsStale
        expr: time() - node_textfile_mtime_seconds{file=~".*cascadefs.*"} > 900
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.file }} has not been written for 15 minutes, so no other alert can fire."
