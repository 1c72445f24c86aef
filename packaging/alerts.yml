# Prometheus rules for the series of `lrcfs-admin metrics`. Copy them, and change the limits.
groups:
  - name: lrcfs
    rules:
      - alert: LrcfsDataLost
        expr: lrcfs_health{state="lost"} == 1
        labels: {severity: critical}
        annotations: {summary: "Some data cannot be read. `lrcfs-admin status` says what to do."}
      - alert: LrcfsDegraded
        expr: lrcfs_health{state="degraded"} == 1
        for: 15m
        labels: {severity: warning}
        annotations: {summary: "Some redundancy is missing. `lrcfs-admin status` says what to do."}
      - alert: LrcfsNoMargin
        expr: lrcfs_failure_margin == 0
        for: 5m
        labels: {severity: critical}
        annotations: {summary: "One more failed disk may lose data."}
      - alert: LrcfsNoDomainMargin
        expr: lrcfs_domain_margin == 0 and lrcfs_failure_margin > 0
        for: 1h
        labels: {severity: warning}
        annotations: {summary: "The loss of one domain may lose data. Try `lrcfs-admin balance`."}
      - alert: LrcfsDiskErrors
        expr: increase(lrcfs_disk_errors_total[1h]) > 0
        labels: {severity: warning}
        annotations: {summary: "Shard {{ $labels.shard }} has new {{ $labels.kind }} errors."}
      - alert: LrcfsScrubOverdue
        expr: lrcfs_scrub_age_seconds > 45 * 86400
        labels: {severity: warning}
        annotations: {summary: "No scrub has ended in 45 days."}
      - alert: LrcfsNearlyFull
        expr: lrcfs_free_bytes < 0.1 * lrcfs_size_bytes
        for: 1h
        labels: {severity: warning}
        annotations: {summary: "Under a tenth is free. Delete files or snapshots, or add a disk."}
      - alert: LrcfsFolderNearQuota
        expr: lrcfs_folder_used_bytes > 0.9 * lrcfs_folder_quota_bytes
        for: 1h
        labels: {severity: warning}
        annotations: {summary: "The folder {{ $labels.path }} has used nine tenths of its quota."}
      - alert: LrcfsRoomStranded
        expr: lrcfs_stranded_bytes > lrcfs_free_bytes and lrcfs_free_bytes < 0.2 * lrcfs_size_bytes
        for: 1d
        labels: {severity: info}
        annotations: {summary: "Much free space cannot be used. `lrcfs-admin status` says what frees it."}
      - alert: LrcfsBucketFailing
        expr: rate(lrcfs_bucket_failures_total[30m]) > 0.01
        for: 30m
        labels: {severity: warning}
        annotations: {summary: "Requests to the bucket of shard {{ $labels.shard }} keep failing."}
      - alert: LrcfsDiskHangs
        expr: lrcfs_disk_oldest_call_seconds > 10
        for: 2m
        labels: {severity: warning}
        annotations: {summary: "Calls to shard {{ $labels.shard }} hang. `lrcfs-admin iostat` shows for how long."}
      - alert: LrcfsReplicationFailing
        expr: lrcfs_replication_failed == 1
        for: 3h
        labels: {severity: warning}
        annotations: {summary: "Transfers to {{ $labels.destination }} fail. `lrcfs-admin status` says why."}
      - alert: LrcfsReplicationBehind
        expr: lrcfs_replication_age_seconds > 2 * 86400 or lrcfs_received_age_seconds > 2 * 86400
        labels: {severity: warning}
        annotations: {summary: "A replica has had no transfer in two days."}
      - alert: LrcfsWarnings
        expr: lrcfs_warnings > 0
        for: 1h
        labels: {severity: warning}
        annotations: {summary: "A duty fails or a setting is wrong. `lrcfs-admin status` says which."}
