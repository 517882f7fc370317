# A job is one deployment. While a partition or target moves between a cluster's daemons, two of
# them may report it, so these rules reduce over instances before they add or count.
groups:
  - name: tickspill-daemon
    rules:
      - alert: TickspillDown
        expr: up{job=~"tickspill.*"} == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} does not answer."
          action: Read its log and start it again. It carries on from its stored offsets.
      - alert: TickspillNotScraped
        expr: absent(up{job=~"tickspill.*"})
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: Prometheus has no tickspill to scrape, so no other alert can fire.
          action: List the daemons in targets.yml, under a job whose name begins with tickspill.
      - alert: TickspillStuck
        expr: tickspill_healthy == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "A thread of {{ $labels.instance }} has stopped or hangs."
          action: Keep its log, then restart it.
      - alert: TickspillRestarting
        expr: changes(tickspill_process_start_time_seconds[30m]) >= 3
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} keeps restarting."
          action: Read the end of its log, and the kernel's for a lack of memory.
      - alert: TickspillConfigRejected
        expr: tickspill_config_rejected == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} turned down a new config and runs on the old one."
          action: Mend what `tickspill status` names and reload, before a restart meets the bad file.
      - alert: TickspillSeriesOmitted
        expr: tickspill_omitted_series > 0
        for: 15m
        labels: {severity: info}
        annotations:
          summary: "{{ $labels.instance }} leaves some targets out of its metrics."
          action: Raise max_series in the config, or read those estimates from estimates.duckdb.

  - name: tickspill-feeds
    rules:
      - record: job_topic:tickspill_consumer_lag:sum
        expr: sum by (job, topic) (min by (job, topic, partition) (tickspill_consumer_lag))
      - alert: TickspillBrokerUnreachable
        expr: tickspill_consumer_connected == 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} cannot reach Kafka."
          action: Check the broker, the network and the credentials. The daemon reconnects by itself.
      - alert: TickspillIngestionBlocked
        expr: tickspill_consumer_blocked == 1 and tickspill_consumer_connected == 1
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} reaches Kafka but cannot store trades."
          action: Mend the cause that `tickspill status` gives, before Kafka's retention runs out.
      - alert: TickspillFeedSilent
        expr: |
          sum by (job, feed) (increase(tickspill_trades_ingested_total[5m])) == 0
          and max by (job, feed) (tickspill_feed_market_open) == 1
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "Feed {{ $labels.feed }} brings no trades while its market is open."
          action: Check the producer, then the feed's topics and calendar in the config.
      - alert: TickspillLagGrowing
        expr: |
          job_topic:tickspill_consumer_lag:sum > 10000
          and deriv(job_topic:tickspill_consumer_lag:sum[10m]) > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "Topic {{ $labels.topic }} is written faster than it is stored."
          action: Give the daemon more CPU or a faster disk, or add a daemon to the cluster.
      # A count that is already above zero at the first scrape shows no increase, and a
      # daemon meets its backlog just then. Hence the second half of these two.
      - alert: TickspillDeadLetters
        expr: |
          sum by (job, feed) (
            increase(tickspill_dead_letters_total[15m]) > 0
            or (tickspill_dead_letters_total > 0 unless tickspill_dead_letters_total offset 15m)
          )
        labels: {severity: warning}
        annotations:
          summary: "Feed {{ $labels.feed }} has messages that cannot be read."
          action: See why with `tickspill dead-letters list`. Mend the producer or the format.
      - alert: TickspillMessagesLost
        expr: |
          increase(tickspill_lost_messages_total[1h]) > 0
          or (tickspill_lost_messages_total > 0 unless tickspill_lost_messages_total offset 1h)
        labels: {severity: critical}
        annotations:
          summary: "Kafka removed messages before {{ $labels.instance }} read them."
          action: Fill the gap with `tickspill import trades`, and lengthen the topic's retention.
      - alert: TickspillKafkaLostData
        expr: tickspill_kafka_data_losses > 0
        labels: {severity: critical}
        annotations:
          summary: "A partition that {{ $labels.instance }} reads has lost messages on the broker."
          action: See `tickspill status` for the offsets, and import that period from the vendor's files.
      - alert: TickspillPartitionStuck
        expr: tickspill_consumer_stuck_partitions > 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} cannot read {{ $value }} of its partitions."
          action: Mend the cause that `tickspill status` gives for the partition.

  - name: tickspill-fits
    rules:
      - alert: TickspillFitsStale
        expr: |
          count by (job, model) (min by (job, model, target) (tickspill_fit_overdue_seconds) > 900)
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "New data has waited over 15 minutes for {{ $value }} {{ $labels.model }} fits."
          action: Add workers or daemons, refit less often, or shorten the windows.
      # The daemon counts market time alone, so weekends and holidays cannot set this off.
      - alert: TickspillEstimateStale
        expr: min by (job, model, target) (tickspill_fit_stale_seconds) > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "The {{ $labels.model }} estimates of {{ $labels.target }} no longer follow their data."
          action: Do not rely on them. Look for the cause in `tickspill status` and the fit's warnings.
      - alert: TickspillFitsFailing
        expr: min by (job, model, target) (tickspill_fit_consecutive_failures) >= 3
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "The {{ $labels.model }} fit of {{ $labels.target }} keeps failing."
          action: Read the reason in `tickspill status`. The last good estimates stay published.
      - alert: TickspillGroupRefused
        expr: sum by (job) (tickspill_targets{model!~"durations|impact", status="refused"}) > 0
        for: 1h
        labels: {severity: info}
        annotations:
          summary: A group's data cannot support a fit.
          action: Read the reason in `tickspill status`. Import history, or choose a shorter bar.
      - alert: TickspillValueAtRiskFailing
        expr: min by (job, model, target, symbol) (tickspill_coverage_p_value) < 0.01
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "Past values at risk of {{ $labels.symbol }} in {{ $labels.target }} fail their test."
          action: Read the record in `tickspill show`. Do not size positions on these forecasts alone.
      - alert: TickspillWorkersCrashing
        expr: increase(tickspill_worker_restarts_total[30m]) >= 3
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} keeps replacing its workers."
          action: Look in its log for fits that time out, and in the kernel's for a lack of memory.

  - name: tickspill-storage
    rules:
      - alert: TickspillPublishingBlocked
        expr: tickspill_storage_blocked == 1 or tickspill_published_readable == 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} cannot store, publish or read its estimates."
          action: Read the cause in `tickspill status`. Check the data folder's space and owner.
      - alert: TickspillDataDamaged
        expr: tickspill_damaged_files > 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "Stored data of {{ $labels.instance }} is damaged or missing."
          action: Run `tickspill check`. Put the files back from a backup, or write them off.
      - alert: TickspillDiskLow
        expr: tickspill_disk_free_bytes / tickspill_disk_size_bytes < 0.05
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "The disk of {{ $labels.instance }} is over 95% full."
          action: Free some space or grow the disk. Ingestion waits while it is full.
      - alert: TickspillDiskFilling
        expr: |
          predict_linear(tickspill_disk_free_bytes[6h], 24 * 3600) < 0
          and tickspill_disk_free_bytes / tickspill_disk_size_bytes < 0.4
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: "At this rate the disk of {{ $labels.instance }} is full within a day."
          action: Grow the disk, or turn on retention for trades and move the archive elsewhere.

  - name: tickspill-cluster
    rules:
      - alert: TickspillClusterBlocked
        expr: tickspill_cluster_blocked == 1
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} cannot share bars or fits with the cluster."
          action: Read the cause in `tickspill status`. Check its rights to the two shared topics.
      - alert: TickspillRebuildSlow
        expr: tickspill_cluster_rebuilding_partitions > 0
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} has been rebuilding partitions for half an hour."
          action: Wait if its lag falls. If not, look for a daemon that keeps joining and leaving.
      - alert: TickspillHistoryTruncated
        expr: tickspill_cluster_truncated_partitions > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} took over partitions whose history Kafka had removed."
          action: Lengthen the trade topics' retention. Windows are short until they fill again.
      - alert: TickspillSymbolMisplaced
        expr: tickspill_cluster_misplaced_symbols > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} has seen a symbol on two partitions."
          action: Have the producer key its messages by symbol. `tickspill status` names the symbols.
      - alert: TickspillTargetOwnedTwice
        expr: count by (job) (count by (job, model, target) (tickspill_fit_overdue_seconds) > 1)
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "{{ $value }} targets have been fitted by two daemons for 15 minutes."
          action: Give a cluster's daemons one config, and each separate deployment its own job.

  - name: tickspill-events
    rules:
      - alert: TickspillOutputBlocked
        expr: tickspill_output_blocked == 1
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} cannot send estimates or events to their topic."
          action: Read the cause in `tickspill status`. Events wait in the store meanwhile.
      # An example of an alert on the market. Any other kind of event works in the same way.
      - alert: TickspillMarketBurst
        expr: sum by (job) (increase(tickspill_events_total{kind="market_burst"}[10m])) > 0
        labels: {severity: info}
        annotations:
          summary: Several symbols have had a burst of activity in the same bar.
          action: Run `tickspill events` to see which.
