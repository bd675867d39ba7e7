groups:
  - name: psync-proxy
    rules:
      # Whatever has exported the proxy's metrics is a proxy, so the job may have any name.
      - alert: PsyncProxyDown
        expr: up == 0 and on (job, instance) last_over_time(psync_proxy_build_info[1d])
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} does not answer scrapes."
          runbook_url: docs/runbook.md#psyncproxydown

      - alert: PsyncProxyLinkDown
        expr: psync_proxy_upstream_link_up == 0 unless psync_proxy_guard_holding == 1 unless psync_proxy_node_link_unneeded == 1
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} is not receiving from its master."
          runbook_url: docs/runbook.md#psyncproxylinkdown

      # A failover leaves a chain with no master for seconds, and a restore for as long as it takes.
      - alert: PsyncProxyNoMasterInChain
        expr: psync_proxy_upstream_masterless == 1 unless psync_proxy_guard_holding == 1
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "The upstream of {{ $labels.instance }} answers, but has no master above it."
          runbook_url: docs/runbook.md#psyncproxynomasterinchain

      # They disagree for a moment in every failover.
      - alert: PsyncProxySentinelsDisagree
        expr: sum without (answer) (psync_proxy_sentinels{answer="disagrees"}) > 0
        for: 2m
        labels: { severity: warning }
        annotations:
          summary: "A Sentinel names another master than the one that {{ $labels.instance }} follows."
          runbook_url: docs/runbook.md#psyncproxysentinelsdisagree

      - alert: PsyncProxyNoSentinelMajority
        expr: |
          sum without (answer) (psync_proxy_sentinels{answer="agrees"})
          <= (sum without (answer) (psync_proxy_sentinels) > 0) / 2
        for: 2m
        labels: { severity: warning }
        annotations:
          summary: "No majority of the Sentinels names the master of {{ $labels.instance }}."
          runbook_url: docs/runbook.md#psyncproxynosentinelmajority

      # By default the master drops a replica that stays 64 MB behind for a minute.
      - alert: PsyncProxyBehindMaster
        expr: psync_proxy_upstream_offset_bytes - psync_proxy_repl_offset_bytes > 16 * 1024 * 1024 and psync_proxy_upstream_link_up == 1
        for: 2m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} is more than 16 MiB behind its master."
          runbook_url: docs/runbook.md#psyncproxybehindmaster

      - alert: PsyncProxyReplicaLagging
        expr: psync_proxy_replica_lag_seconds > 30
        for: 2m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.replica }} behind {{ $labels.instance }} serves data more than 30 s old."
          runbook_url: docs/runbook.md#psyncproxyreplicalagging

      - alert: PsyncProxyReplicaNearBacklogEnd
        expr: psync_proxy_replica_lag_bytes / ignoring (replica) group_left psync_proxy_backlog_limit_bytes > 0.8
        for: 1m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.replica }} is about to fall off the backlog of {{ $labels.instance }}."
          runbook_url: docs/runbook.md#psyncproxyreplicanearbacklogend

      # A replica goes direct while its master's sidecar restarts, and is taken back within seconds.
      - alert: PsyncProxyReplicaBypassesSidecar
        expr: sum without (route, reason) (psync_proxy_node_replicas{route="direct"}) > 0
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "A replica dials the Redis beside {{ $labels.instance }} itself, and not its sidecar."
          runbook_url: docs/runbook.md#psyncproxyreplicabypassessidecar

      # Restarting every replica once or twice stays below this.
      - alert: PsyncProxyRepeatedFullSyncs
        expr: |
          sum without (kind, reason) (increase(psync_proxy_downstream_syncs_total{kind="full"}[30m]))
          > 2 + 2 * sum without (state) (max_over_time(psync_proxy_replicas{state="online"}[30m]))
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "Replicas of {{ $labels.instance }} need full syncs again and again."
          runbook_url: docs/runbook.md#psyncproxyrepeatedfullsyncs

      - alert: PsyncProxyRepeatedMasterSyncs
        expr: sum without (kind) (increase(psync_proxy_upstream_syncs_total{kind="full"}[1h])) > 2.5
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} needed three or more full syncs from its master within an hour."
          runbook_url: docs/runbook.md#psyncproxyrepeatedmastersyncs

      - alert: PsyncProxySnapshotFetchFailing
        expr: |
          sum without (source, result) (increase(psync_proxy_snapshot_fetches_total{result="failed"}[15m])) > 0
          unless sum without (source, result) (increase(psync_proxy_snapshot_fetches_total{result="ok"}[15m])) > 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} cannot get a snapshot."
          runbook_url: docs/runbook.md#psyncproxysnapshotfetchfailing

      - alert: PsyncProxyStorageDegraded
        expr: psync_proxy_storage_degraded == 1
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} cannot write to its disk and feeds replicas from memory."
          runbook_url: docs/runbook.md#psyncproxystoragedegraded

      # Damage found at a start is counted before the first scrape, where increase() cannot see it.
      - alert: PsyncProxyStorageCorrupt
        expr: |
          increase(psync_proxy_storage_corruptions_total[1h]) > 0
          or (psync_proxy_storage_corruptions_total > 0 and time() - process_start_time_seconds < 3600)
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} found damaged data on its disk."
          runbook_url: docs/runbook.md#psyncproxystoragecorrupt

      - alert: PsyncProxyGuardHolding
        expr: psync_proxy_guard_holding == 1
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} suspects that its master lost data or was swapped, and waits for a decision."
          runbook_url: docs/runbook.md#psyncproxyguardholding

      - alert: PsyncProxyMasterLostData
        expr: increase(psync_proxy_guard_trips_total[15m]) > 0 unless max_over_time(psync_proxy_guard_holding[15m]) == 1
        labels: { severity: critical }
        annotations:
          summary: "The master of {{ $labels.instance }} came back with data missing or was swapped, and the replicas followed it."
          runbook_url: docs/runbook.md#psyncproxymasterlostdata

      - alert: PsyncProxyWouldNotStart
        expr: psync_proxy_config_valid == 0
        for: 1m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} would not start again with its present configuration."
          runbook_url: docs/runbook.md#psyncproxywouldnotstart

      - alert: PsyncProxyReloadFailed
        expr: sum without (result) (increase(psync_proxy_config_reloads_total{result="failed"}[15m])) > 0
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} rejected a changed configuration and runs on the old one."
          runbook_url: docs/runbook.md#psyncproxyreloadfailed

      # The age of the last restorable point. Uploads that succeed prove nothing, since a hole may lie before them.
      - alert: PsyncProxyArchiveBehind
        expr: psync_proxy_archive_lag_seconds > 120
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: "The last point that the archive of {{ $labels.instance }} can restore is {{ $value | humanizeDuration }} old."
          runbook_url: docs/runbook.md#psyncproxyarchivebehind

      - alert: PsyncProxyArchiveDoubted
        expr: psync_proxy_archive_doubted == 1
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "The master of {{ $labels.instance }} may have lost data, so a restore from the archive would not take its writes."
          runbook_url: docs/runbook.md#psyncproxyarchivedoubted

      # Beside an idle master old objects are deleted once an hour, so a failure of that recurs no more often.
      - alert: PsyncProxyArchiveRequestsFailing
        expr: increase(psync_proxy_archive_errors_total[70m]) > 0
        for: 3h
        labels: { severity: warning }
        annotations:
          summary: "Requests from {{ $labels.instance }} to its bucket keep failing: {{ $labels.cause }}."
          runbook_url: docs/runbook.md#psyncproxyarchiverequestsfailing

      - alert: PsyncProxyArchiveHasHole
        expr: |
          increase(psync_proxy_archive_holes_total[1h]) > 0
          or (psync_proxy_archive_holes_total > 0 and time() - process_start_time_seconds < 3600)
        labels: { severity: warning }
        annotations:
          summary: "The archive of {{ $labels.instance }} cannot restore a stretch of the recent past."
          runbook_url: docs/runbook.md#psyncproxyarchivehashole
