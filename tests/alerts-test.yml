# Cases for `promtool test rules`. In each, only the rule that it names fires. In the last, none does.
rule_files: [alerts.yml]
evaluation_interval: 1m
tests:
  - interval: 4m
    input_series:
      - {series: 'lrcfs_health{state="lost"}', values: 1x99}
    promql_expr_test:
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 5m
        exp_samples: [{labels: '{alertname="LrcfsDataLost"}', value: 1}]
  - interval: 4m
    input_series:
      - {series: 'lrcfs_health{state="degraded"}', values: 1x99}
    promql_expr_test:
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 20m
        exp_samples: [{labels: '{alertname="LrcfsDegraded"}', value: 1}]
  - interval: 4m
    input_series:
      - {series: 'lrcfs_failure_margin', values: 0x99}
      - {series: 'lrcfs_domain_margin', values: 0x99}
    promql_expr_test:
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 2h
        exp_samples: [{labels: '{alertname="LrcfsNoMargin"}', value: 1}]
  - interval: 4m
    input_series:
      - {series: 'lrcfs_failure_margin', values: 2x99}
      - {series: 'lrcfs_domain_margin', values: 0x99}
    promql_expr_test:
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 2h
        exp_samples: [{labels: '{alertname="LrcfsNoDomainMargin"}', value: 1}]
  - interval: 4m
    input_series:
      - {series: 'lrcfs_disk_errors_total{shard="3",kind="read"}', values: 0x3 1x99}
    promql_expr_test:
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 30m
        exp_samples: [{labels: '{alertname="LrcfsDiskErrors"}', value: 1}]
  - interval: 4m
    input_series:
      - {series: 'lrcfs_scrub_age_seconds', values: 4000000x99}
    promql_expr_test:
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 5m
        exp_samples: [{labels: '{alertname="LrcfsScrubOverdue"}', value: 1}]
  - interval: 4m
    input_series:
      - {series: 'lrcfs_free_bytes', values: 5x99}
      - {series: 'lrcfs_size_bytes', values: 100x99}
    promql_expr_test:
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 2h
        exp_samples: [{labels: '{alertname="LrcfsNearlyFull"}', value: 1}]
  - interval: 4m
    input_series:
      - {series: 'lrcfs_folder_used_bytes{path="/a"}', values: 95x99}
      - {series: 'lrcfs_folder_quota_bytes{path="/a"}', values: 100x99}
      - {series: 'lrcfs_folder_used_bytes{path="/b"}', values: 500x99}
    promql_expr_test:
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 2h
        exp_samples: [{labels: '{alertname="LrcfsFolderNearQuota"}', value: 1}]
  - interval: 4m
    input_series:
      - {series: 'lrcfs_free_bytes', values: 15x400}
      - {series: 'lrcfs_size_bytes', values: 100x400}
      - {series: 'lrcfs_stranded_bytes', values: 30x400}
    promql_expr_test:
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 25h
        exp_samples: [{labels: '{alertname="LrcfsRoomStranded"}', value: 1}]
  - interval: 4m
    input_series:
      - {series: 'lrcfs_bucket_failures_total{shard="3"}', values: 0+30x99}
    promql_expr_test:
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 2h
        exp_samples: [{labels: '{alertname="LrcfsBucketFailing"}', value: 1}]
  - interval: 4m
    input_series:
      - {series: 'lrcfs_disk_oldest_call_seconds{shard="3"}', values: 20+240x99}
    promql_expr_test:
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 10m
        exp_samples: [{labels: '{alertname="LrcfsDiskHangs"}', value: 1}]
  - interval: 4m
    input_series:
      - {series: 'lrcfs_replication_failed{destination="nas:/copy"}', values: 1x99}
    promql_expr_test:
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 4h
        exp_samples: [{labels: '{alertname="LrcfsReplicationFailing"}', value: 1}]
  - interval: 4m
    input_series:
      - {series: 'lrcfs_replication_age_seconds{destination="nas:/copy"}', values: 200000x99}
      - {series: 'lrcfs_received_age_seconds', values: 200000x99}
    promql_expr_test:
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 5m
        exp_samples: [{labels: '{alertname="LrcfsReplicationBehind"}', value: 2}]
  - interval: 4m
    input_series:
      - {series: 'lrcfs_warnings', values: 1x99}
    promql_expr_test:
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 2h
        exp_samples: [{labels: '{alertname="LrcfsWarnings"}', value: 1}]
  - interval: 4m
    input_series:
      - {series: 'lrcfs_health{state="healthy"}', values: 1x400}
      - {series: 'lrcfs_health{state="degraded"}', values: 0x400}
      - {series: 'lrcfs_health{state="lost"}', values: 0x400}
      - {series: 'lrcfs_failure_margin', values: 2x400}
      - {series: 'lrcfs_domain_margin', values: 2x400}
      - {series: 'lrcfs_disk_errors_total{shard="3",kind="read"}', values: 7x400}
      - {series: 'lrcfs_scrub_age_seconds', values: 0+240x400}
      - {series: 'lrcfs_free_bytes', values: 50x400}
      - {series: 'lrcfs_size_bytes', values: 100x400}
      - {series: 'lrcfs_stranded_bytes', values: 60x400}
      - {series: 'lrcfs_bucket_failures_total{shard="3"}', values: 4x400}
      - {series: 'lrcfs_disk_oldest_call_seconds{shard="3"}', values: 0.2x400}
      - {series: 'lrcfs_warnings', values: 0x400}
      - {series: 'lrcfs_replication_failed{destination="nas:/copy"}', values: 0x400}
      - {series: 'lrcfs_replication_age_seconds{destination="nas:/copy"}', values: 0+240x400}
    promql_expr_test:
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 25h
        exp_samples: []
