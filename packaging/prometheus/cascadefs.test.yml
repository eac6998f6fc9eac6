# promtool test rules packaging/prometheus/cascadefs.test.yml
# Each alert fires for the pool `bad`, and none for the pool `good`.
rule_files: [cascadefs.rules.yml]
evaluation_interval: 5m
tests:
  - interval: 5m
    input_series:
      - series: 'cascadefs_up{config="bad"}'
        values: '0+0x300'
      - series: 'cascadefs_up{config="good"}'
        values: '1+0x300'
      - series: 'cascadefs_health{config="bad",health="damaged"}'
        values: '1+0x300'
      - series: 'cascadefs_health{config="good",health="damaged"}'
        values: '0+0x300'
      - series: 'cascadefs_outage{config="bad",kind="full"}'
        values: '1+0x300'
      - series: 'cascadefs_outage{config="good",kind="full"}'
        values: '0+0x300'
      - series: 'cascadefs_losses_survived{config="bad"}'
        values: '0+0x300'
      - series: 'cascadefs_losses_survived{config="good"}'
        values: '2+0x300'
      - series: 'cascadefs_health{config="bad",health="degraded"}'
        values: '1+0x300'
      - series: 'cascadefs_health{config="good",health="degraded"}'
        values: '0+0x300'
      - series: 'cascadefs_disk_read_errors_total{config="bad",disk="a"}'
        values: '0+0x300'
      - series: 'cascadefs_disk_read_errors_total{config="good",disk="a"}'
        values: '3+0x300'
      - series: 'cascadefs_disk_write_errors_total{config="bad",disk="a"}'
        values: '0+0x300'
      - series: 'cascadefs_disk_write_errors_total{config="good",disk="a"}'
        values: '0+0x300'
      - series: 'cascadefs_disk_checksum_errors_total{config="bad",disk="a"}'
        values: '0+1x300'
      - series: 'cascadefs_disk_checksum_errors_total{config="good",disk="a"}'
        values: '0+0x300'
      - series: 'cascadefs_size_bytes{config="bad"}'
        values: '100+0x300'
      - series: 'cascadefs_size_bytes{config="good"}'
        values: '100+0x300'
      - series: 'cascadefs_free_bytes{config="bad"}'
        values: '4+0x300'
      - series: 'cascadefs_free_bytes{config="good"}'
        values: '6+0x300'
      - series: 'cascadefs_paused{config="bad",work="repair"}'
        values: '1+0x300'
      - series: 'cascadefs_paused{config="good",work="repair"}'
        values: '0+0x300'
      - series: 'cascadefs_domain_data_survives{config="bad",domain="attic"}'
        values: '0+0x300'
      - series: 'cascadefs_domain_data_survives{config="good",domain="attic"}'
        values: '1+0x300'
      - series: 'cascadefs_cache_state{config="bad",state="failed"}'
        values: '1+0x300'
      - series: 'cascadefs_cache_state{config="good",state="complete"}'
        values: '1+0x300'
      - series: 'node_textfile_mtime_seconds{config="bad",file="cascadefs.prom"}'
        values: '0+0x300'
      - series: 'node_textfile_mtime_seconds{config="good",file="cascadefs.prom"}'
        values: '0+300x300'
    promql_expr_test:
      - expr: count by (config, alertname) (ALERTS{alertstate="firing"})
        eval_time: 1470m
        exp_samples:
          - {labels: '{config="bad",alertname="CascadefsDown"}', value: 1}
          - {labels: '{config="bad",alertname="CascadefsDamaged"}', value: 1}
          - {labels: '{config="bad",alertname="CascadefsOutage"}', value: 1}
          - {labels: '{config="bad",alertname="CascadefsNoRedundancy"}', value: 1}
          - {labels: '{config="bad",alertname="CascadefsDegraded"}', value: 1}
          - {labels: '{config="bad",alertname="CascadefsDiskErrors"}', value: 1}
          - {labels: '{config="bad",alertname="CascadefsNearlyFull"}', value: 1}
          - {labels: '{config="bad",alertname="CascadefsPaused"}', value: 1}
          - {labels: '{config="bad",alertname="CascadefsDomainAtRisk"}', value: 1}
          - {labels: '{config="bad",alertname="CascadefsCacheUnused"}', value: 1}
          - {labels: '{config="bad",alertname="CascadefsMetricsStale"}', value: 1}
  - interval: 5m
    input_series:
      - series: 'cascadefs_last_scrub_timestamp_seconds{config="old"}'
        values: '1+0x13300'
      - series: 'cascadefs_last_scrub_timestamp_seconds{config="new"}'
        values: '0+0x13300'
    alert_rule_test:
      - {alertname: CascadefsScrubOverdue, eval_time: 44d}
      - alertname: CascadefsScrubOverdue
        eval_time: 46d
        exp_alerts:
          - exp_labels: {config: old, severity: warning}
            exp_annotations: {summary: "The pool of old has not been scrubbed for 45 days."}
