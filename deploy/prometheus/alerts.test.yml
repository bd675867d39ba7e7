# promtool test rules deploy/prometheus/alerts.test.yml
rule_files: [alerts.yml]

tests:
  - name: a proxy that stops answering alerts, and other targets do not
    interval: 1m
    input_series:
      - { series: 'up{instance="a"}', values: 1x4 0x10 }
      - { series: 'psync_proxy_build_info{instance="a"}', values: 1x4 stale }
      - { series: 'up{instance="other"}', values: 0x15 }
    alert_rule_test:
      - { alertname: PsyncProxyDown, eval_time: 5m, exp_alerts: [] }
      - alertname: PsyncProxyDown
        eval_time: 7m
        exp_alerts:
          - exp_labels: { severity: critical, instance: a }
            exp_annotations:
              summary: a does not answer scrapes.
              runbook_url: docs/runbook.md#psyncproxydown

  - name: a lasting outage alerts; a blip does not, nor does a link that is kept down on purpose
    interval: 1m
    input_series:
      - { series: 'psync_proxy_upstream_link_up{instance="a"}', values: 1x4 0x10 }
      - { series: 'psync_proxy_guard_holding{instance="a"}', values: 0x15 }
      - { series: 'psync_proxy_upstream_link_up{instance="blip"}', values: 1x7 0 1x6 }
      - { series: 'psync_proxy_upstream_link_up{instance="held"}', values: 0x15 }
      - { series: 'psync_proxy_guard_holding{instance="held"}', values: 1x15 }
      - { series: 'psync_proxy_upstream_link_up{instance="lone"}', values: 0x15 }
      - { series: 'psync_proxy_node_link_unneeded{instance="lone"}', values: 1x15 }
    alert_rule_test:
      - { alertname: PsyncProxyLinkDown, eval_time: 6m, exp_alerts: [] }
      - alertname: PsyncProxyLinkDown
        eval_time: 8m
        exp_alerts:
          - exp_labels: { severity: critical, instance: a }
            exp_annotations:
              summary: a is not receiving from its master.
              runbook_url: docs/runbook.md#psyncproxylinkdown

  - name: a chain with no master alerts, but not for a failover or during a restore
    interval: 1m
    input_series:
      - { series: 'psync_proxy_upstream_masterless{instance="a"}', values: 0x4 1x10 }
      - { series: 'psync_proxy_guard_holding{instance="a"}', values: 0x15 }
      - { series: 'psync_proxy_upstream_masterless{instance="blip"}', values: 0x6 1 0x6 }
      - { series: 'psync_proxy_upstream_masterless{instance="restoring"}', values: 1x15 }
      - { series: 'psync_proxy_guard_holding{instance="restoring"}', values: 1x15 }
    alert_rule_test:
      - { alertname: PsyncProxyNoMasterInChain, eval_time: 5m, exp_alerts: [] }
      - alertname: PsyncProxyNoMasterInChain
        eval_time: 7m
        exp_alerts:
          - exp_labels: { severity: critical, instance: a }
            exp_annotations:
              summary: The upstream of a answers, but has no master above it.
              runbook_url: docs/runbook.md#psyncproxynomasterinchain

  - name: lasting dissent and a lost majority alert; a failover, one dead Sentinel and a proxy without any do not
    interval: 1m
    input_series:
      - { series: 'psync_proxy_sentinels{instance="dissent",answer="agrees"}', values: 2x10 }
      - { series: 'psync_proxy_sentinels{instance="dissent",answer="disagrees"}', values: 1x10 }
      - { series: 'psync_proxy_sentinels{instance="dissent",answer="none"}', values: 0x10 }
      - { series: 'psync_proxy_sentinels{instance="half",answer="agrees"}', values: 2x10 }
      - { series: 'psync_proxy_sentinels{instance="half",answer="disagrees"}', values: 0x10 }
      - { series: 'psync_proxy_sentinels{instance="half",answer="none"}', values: 2x10 }
      - { series: 'psync_proxy_sentinels{instance="failover",answer="agrees"}', values: 3x4 1 3x4 }
      - { series: 'psync_proxy_sentinels{instance="failover",answer="disagrees"}', values: 0x4 2 0x4 }
      - { series: 'psync_proxy_sentinels{instance="failover",answer="none"}', values: 0x10 }
      - { series: 'psync_proxy_sentinels{instance="one-dead",answer="agrees"}', values: 2x10 }
      - { series: 'psync_proxy_sentinels{instance="one-dead",answer="disagrees"}', values: 0x10 }
      - { series: 'psync_proxy_sentinels{instance="one-dead",answer="none"}', values: 1x10 }
      - { series: 'psync_proxy_sentinels{instance="plain",answer="agrees"}', values: 0x10 }
      - { series: 'psync_proxy_sentinels{instance="plain",answer="disagrees"}', values: 0x10 }
      - { series: 'psync_proxy_sentinels{instance="plain",answer="none"}', values: 0x10 }
    alert_rule_test:
      - { alertname: PsyncProxySentinelsDisagree, eval_time: 1m, exp_alerts: [] }
      - alertname: PsyncProxySentinelsDisagree
        eval_time: 5m
        exp_alerts:
          - exp_labels: { severity: warning, instance: dissent }
            exp_annotations:
              summary: A Sentinel names another master than the one that dissent follows.
              runbook_url: docs/runbook.md#psyncproxysentinelsdisagree
      - alertname: PsyncProxyNoSentinelMajority
        eval_time: 5m
        exp_alerts:
          - exp_labels: { severity: warning, instance: half }
            exp_annotations:
              summary: No majority of the Sentinels names the master of half.
              runbook_url: docs/runbook.md#psyncproxynosentinelmajority

  - name: a growing gap alerts, but not while the link is down
    interval: 1m
    input_series:
      - { series: 'psync_proxy_upstream_offset_bytes{instance="a"}', values: 0+10000000x10 }
      - { series: 'psync_proxy_repl_offset_bytes{instance="a"}', values: 0+5000000x10 }
      - { series: 'psync_proxy_upstream_link_up{instance="a"}', values: 1x10 }
      - { series: 'psync_proxy_upstream_offset_bytes{instance="down"}', values: 90000000x10 }
      - { series: 'psync_proxy_repl_offset_bytes{instance="down"}', values: 0x10 }
      - { series: 'psync_proxy_upstream_link_up{instance="down"}', values: 0x10 }
    alert_rule_test:
      - { alertname: PsyncProxyBehindMaster, eval_time: 5m, exp_alerts: [] }
      - alertname: PsyncProxyBehindMaster
        eval_time: 7m
        exp_alerts:
          - exp_labels: { severity: warning, instance: a }
            exp_annotations:
              summary: a is more than 16 MiB behind its master.
              runbook_url: docs/runbook.md#psyncproxybehindmaster

  - name: only the replica that lags is named
    interval: 1m
    input_series:
      - { series: 'psync_proxy_replica_lag_seconds{instance="a",replica="slow:6379"}', values: 0+20x10 }
      - { series: 'psync_proxy_replica_lag_seconds{instance="a",replica="fast:6379"}', values: 1x10 }
    alert_rule_test:
      - { alertname: PsyncProxyReplicaLagging, eval_time: 3m, exp_alerts: [] }
      - alertname: PsyncProxyReplicaLagging
        eval_time: 5m
        exp_alerts:
          - exp_labels: { severity: warning, instance: a, replica: "slow:6379" }
            exp_annotations:
              summary: slow:6379 behind a serves data more than 30 s old.
              runbook_url: docs/runbook.md#psyncproxyreplicalagging

  - name: lag is measured against the backlog of the replica's own proxy
    interval: 1m
    input_series:
      - { series: 'psync_proxy_replica_lag_bytes{instance="a",replica="slow:6379"}', values: 500+100x5 }
      - { series: 'psync_proxy_replica_lag_bytes{instance="a",replica="fast:6379"}', values: 10x5 }
      - { series: 'psync_proxy_backlog_limit_bytes{instance="a"}', values: 1000x5 }
      - { series: 'psync_proxy_replica_lag_bytes{instance="large",replica="slow:6379"}', values: 500+100x5 }
      - { series: 'psync_proxy_backlog_limit_bytes{instance="large"}', values: 9000x5 }
    alert_rule_test:
      - { alertname: PsyncProxyReplicaNearBacklogEnd, eval_time: 3m, exp_alerts: [] }
      - alertname: PsyncProxyReplicaNearBacklogEnd
        eval_time: 5m
        exp_alerts:
          - exp_labels: { severity: warning, instance: a, replica: "slow:6379" }
            exp_annotations:
              summary: slow:6379 is about to fall off the backlog of a.
              runbook_url: docs/runbook.md#psyncproxyreplicanearbacklogend

  - name: a loop alerts; a rollout of twenty replicas and partial resyncs do not
    interval: 1m
    input_series:
      - { series: 'psync_proxy_downstream_syncs_total{instance="a",kind="full",reason="behind_backlog"}', values: 0+1x20 }
      - { series: 'psync_proxy_replicas{instance="a",state="online"}', values: 2x20 }
      - { series: 'psync_proxy_downstream_syncs_total{instance="rollout",kind="full",reason="requested"}', values: 0+1x20 }
      - { series: 'psync_proxy_downstream_syncs_total{instance="rollout",kind="partial",reason="resumed"}', values: 0+50x20 }
      - { series: 'psync_proxy_replicas{instance="rollout",state="online"}', values: 20x20 }
    alert_rule_test:
      - { alertname: PsyncProxyRepeatedFullSyncs, eval_time: 6m, exp_alerts: [] }
      - alertname: PsyncProxyRepeatedFullSyncs
        eval_time: 20m
        exp_alerts:
          - exp_labels: { severity: warning, instance: a }
            exp_annotations:
              summary: Replicas of a need full syncs again and again.
              runbook_url: docs/runbook.md#psyncproxyrepeatedfullsyncs

  - name: the third full sync alerts, and partial resyncs never do
    interval: 1m
    input_series:
      - { series: 'psync_proxy_upstream_syncs_total{instance="a",kind="full"}', values: 0x9 1x9 2x9 3x9 }
      - { series: 'psync_proxy_upstream_syncs_total{instance="a",kind="partial"}', values: 0+1x39 }
    alert_rule_test:
      - { alertname: PsyncProxyRepeatedMasterSyncs, eval_time: 25m, exp_alerts: [] }
      - alertname: PsyncProxyRepeatedMasterSyncs
        eval_time: 35m
        exp_alerts:
          - exp_labels: { severity: warning, instance: a }
            exp_annotations:
              summary: a needed three or more full syncs from its master within an hour.
              runbook_url: docs/runbook.md#psyncproxyrepeatedmastersyncs

  - name: failures alert unless another source succeeds
    interval: 1m
    input_series:
      - { series: 'psync_proxy_snapshot_fetches_total{instance="a",source="donor",result="failed"}', values: 0+1x10 }
      - { series: 'psync_proxy_snapshot_fetches_total{instance="a",source="master",result="ok"}', values: 1x10 }
      - { series: 'psync_proxy_snapshot_fetches_total{instance="saved",source="donor",result="failed"}', values: 0+1x10 }
      - { series: 'psync_proxy_snapshot_fetches_total{instance="saved",source="master",result="ok"}', values: 0 1x9 }
    alert_rule_test:
      - { alertname: PsyncProxySnapshotFetchFailing, eval_time: 4m, exp_alerts: [] }
      - alertname: PsyncProxySnapshotFetchFailing
        eval_time: 8m
        exp_alerts:
          - exp_labels: { severity: warning, instance: a }
            exp_annotations:
              summary: a cannot get a snapshot.
              runbook_url: docs/runbook.md#psyncproxysnapshotfetchfailing

  - name: a disk that stays bad alerts
    interval: 1m
    input_series:
      - { series: 'psync_proxy_storage_degraded{instance="a"}', values: 0x2 1x5 }
      - { series: 'psync_proxy_storage_degraded{instance="well"}', values: 0x8 }
    alert_rule_test:
      - { alertname: PsyncProxyStorageDegraded, eval_time: 3m, exp_alerts: [] }
      - alertname: PsyncProxyStorageDegraded
        eval_time: 5m
        exp_alerts:
          - exp_labels: { severity: critical, instance: a }
            exp_annotations:
              summary: a cannot write to its disk and feeds replicas from memory.
              runbook_url: docs/runbook.md#psyncproxystoragedegraded

  - name: new damage alerts, and old damage does not
    interval: 1m
    input_series:
      - { series: 'psync_proxy_storage_corruptions_total{instance="a"}', values: 0x4 1x5 }
      - { series: 'psync_proxy_storage_corruptions_total{instance="old"}', values: 3x10 }
      - { series: 'process_start_time_seconds{instance="old"}', values: -7200x10 }
    alert_rule_test:
      - { alertname: PsyncProxyStorageCorrupt, eval_time: 4m, exp_alerts: [] }
      - alertname: PsyncProxyStorageCorrupt
        eval_time: 6m
        exp_alerts:
          - exp_labels: { severity: warning, instance: a }
            exp_annotations:
              summary: a found damaged data on its disk.
              runbook_url: docs/runbook.md#psyncproxystoragecorrupt

  - name: damage found at a start alerts for an hour
    interval: 1m
    input_series:
      - { series: 'psync_proxy_storage_corruptions_total{instance="a"}', values: 1x70 }
      - { series: 'process_start_time_seconds{instance="a"}', values: 0x70 }
    alert_rule_test:
      - { alertname: PsyncProxyStorageCorrupt, eval_time: 65m, exp_alerts: [] }
      - alertname: PsyncProxyStorageCorrupt
        eval_time: 1m
        exp_alerts:
          - exp_labels: { severity: warning, instance: a }
            exp_annotations:
              summary: a found damaged data on its disk.
              runbook_url: docs/runbook.md#psyncproxystoragecorrupt

  - name: holding alerts at once
    interval: 1m
    input_series:
      - { series: 'psync_proxy_guard_holding{instance="a"}', values: 0x2 1x2 }
    alert_rule_test:
      - { alertname: PsyncProxyGuardHolding, eval_time: 2m, exp_alerts: [] }
      - alertname: PsyncProxyGuardHolding
        eval_time: 3m
        exp_alerts:
          - exp_labels: { severity: critical, instance: a }
            exp_annotations:
              summary: a suspects that its master lost data or was swapped, and waits for a decision.
              runbook_url: docs/runbook.md#psyncproxyguardholding

  - name: a replica that stays direct alerts, also if its reason changes, and one that is taken back does not
    interval: 1m
    input_series:
      - { series: 'psync_proxy_node_replicas{instance="a",route="direct",reason="before_sidecar"}', values: 1x5 0x9 }
      - { series: 'psync_proxy_node_replicas{instance="a",route="direct",reason="bypasses_sidecar"}', values: 0x5 1x9 }
      - { series: 'psync_proxy_node_replicas{instance="back",route="direct",reason="before_sidecar"}', values: 1x2 0x12 }
      - { series: 'psync_proxy_node_replicas{instance="back",route="fed",reason="listed"}', values: 1x15 }
    alert_rule_test:
      - { alertname: PsyncProxyReplicaBypassesSidecar, eval_time: 9m, exp_alerts: [] }
      - alertname: PsyncProxyReplicaBypassesSidecar
        eval_time: 11m
        exp_alerts:
          - exp_labels: { severity: warning, instance: a }
            exp_annotations:
              summary: A replica dials the Redis beside a itself, and not its sidecar.
              runbook_url: docs/runbook.md#psyncproxyreplicabypassessidecar

  - name: a loss that was followed alerts, and one that was held does not
    interval: 1m
    input_series:
      - { series: 'psync_proxy_guard_trips_total{instance="a"}', values: 0x2 1x5 }
      - { series: 'psync_proxy_guard_holding{instance="a"}', values: 0x8 }
      - { series: 'psync_proxy_guard_trips_total{instance="restored"}', values: 0x2 1x5 }
      - { series: 'psync_proxy_guard_holding{instance="restored"}', values: 0x2 1 0x4 }
    alert_rule_test:
      - { alertname: PsyncProxyMasterLostData, eval_time: 2m, exp_alerts: [] }
      - alertname: PsyncProxyMasterLostData
        eval_time: 6m
        exp_alerts:
          - exp_labels: { severity: critical, instance: a }
            exp_annotations:
              summary: The master of a came back with data missing or was swapped, and the replicas followed it.
              runbook_url: docs/runbook.md#psyncproxymasterlostdata

  - name: a broken file alerts for as long as it is broken
    interval: 1m
    input_series:
      - { series: 'psync_proxy_config_valid{instance="a"}', values: 1 0x60 1x2 }
      - { series: 'psync_proxy_config_valid{instance="mended"}', values: 1 0 1x62 }
    alert_rule_test:
      - { alertname: PsyncProxyWouldNotStart, eval_time: 1m, exp_alerts: [] }
      - alertname: PsyncProxyWouldNotStart
        eval_time: 1h
        exp_alerts:
          - exp_labels: { severity: warning, instance: a }
            exp_annotations:
              summary: a would not start again with its present configuration.
              runbook_url: docs/runbook.md#psyncproxywouldnotstart
      - { alertname: PsyncProxyWouldNotStart, eval_time: 63m, exp_alerts: [] }

  - name: a rejected file alerts, and an accepted one does not
    interval: 1m
    input_series:
      - { series: 'psync_proxy_config_reloads_total{instance="a",result="failed"}', values: 0x2 1x2 }
      - { series: 'psync_proxy_config_reloads_total{instance="a",result="ok"}', values: 0+1x5 }
    alert_rule_test:
      - { alertname: PsyncProxyReloadFailed, eval_time: 2m, exp_alerts: [] }
      - alertname: PsyncProxyReloadFailed
        eval_time: 4m
        exp_alerts:
          - exp_labels: { severity: warning, instance: a }
            exp_annotations:
              summary: a rejected a changed configuration and runs on the old one.
              runbook_url: docs/runbook.md#psyncproxyreloadfailed

  - name: an archive that stays behind alerts; an idle master and a short outage do not
    interval: 1m
    input_series:
      - { series: 'psync_proxy_archive_lag_seconds{instance="a"}', values: 0+60x10 1x2 }
      - { series: 'psync_proxy_archive_lag_seconds{instance="idle"}', values: 1x13 }
      - { series: 'psync_proxy_archive_lag_seconds{instance="blip"}', values: 0+60x5 1x7 }
    alert_rule_test:
      - { alertname: PsyncProxyArchiveBehind, eval_time: 7m, exp_alerts: [] }
      - alertname: PsyncProxyArchiveBehind
        eval_time: 8m
        exp_alerts:
          - exp_labels: { severity: critical, instance: a }
            exp_annotations:
              summary: The last point that the archive of a can restore is 8m 0s old.
              runbook_url: docs/runbook.md#psyncproxyarchivebehind
      - { alertname: PsyncProxyArchiveBehind, eval_time: 11m, exp_alerts: [] }

  - name: a doubted history alerts until it is accepted
    interval: 1m
    input_series:
      - { series: 'psync_proxy_archive_doubted{instance="a"}', values: 0 1x4 0x2 }
    alert_rule_test:
      - { alertname: PsyncProxyArchiveDoubted, eval_time: 1m, exp_alerts: [] }
      - alertname: PsyncProxyArchiveDoubted
        eval_time: 5m
        exp_alerts:
          - exp_labels: { severity: critical, instance: a }
            exp_annotations:
              summary: The master of a may have lost data, so a restore from the archive would not take its writes.
              runbook_url: docs/runbook.md#psyncproxyarchivedoubted
      - { alertname: PsyncProxyArchiveDoubted, eval_time: 6m, exp_alerts: [] }

  - name: a request that fails every hour alerts, and one outage does not
    interval: 5m
    input_series:
      - series: 'psync_proxy_archive_errors_total{instance="a",cause="missing_right"}'
        values: 0 1x11 2x11 3x11 4x11
      - { series: 'psync_proxy_archive_errors_total{instance="a",cause="unreachable"}', values: 0+9x4 36x43 }
    alert_rule_test:
      - { alertname: PsyncProxyArchiveRequestsFailing, eval_time: 2h, exp_alerts: [] }
      - alertname: PsyncProxyArchiveRequestsFailing
        eval_time: 200m
        exp_alerts:
          - exp_labels: { severity: warning, instance: a, cause: missing_right }
            exp_annotations:
              summary: "Requests from a to its bucket keep failing: missing_right."
              runbook_url: docs/runbook.md#psyncproxyarchiverequestsfailing

  - name: a hole alerts for an hour, also one that was found before the first scrape
    interval: 1m
    input_series:
      - { series: 'psync_proxy_archive_holes_total{instance="a"}', values: 0x2 1x70 }
      - { series: 'psync_proxy_archive_holes_total{instance="started"}', values: 1x73 }
      - { series: 'process_start_time_seconds{instance="started"}', values: 0x73 }
    alert_rule_test:
      - alertname: PsyncProxyArchiveHasHole
        eval_time: 5m
        exp_alerts:
          - exp_labels: { severity: warning, instance: a }
            exp_annotations:
              summary: The archive of a cannot restore a stretch of the recent past.
              runbook_url: docs/runbook.md#psyncproxyarchivehashole
          - exp_labels: { severity: warning, instance: started }
            exp_annotations:
              summary: The archive of started cannot restore a stretch of the recent past.
              runbook_url: docs/runbook.md#psyncproxyarchivehashole
      - { alertname: PsyncProxyArchiveHasHole, eval_time: 70m, exp_alerts: [] }
