# promtool test rules deploy/prometheus/alerts_test.yml
# Series are a minute apart. Where a test has daemons a and b, b is the one that must stay quiet.
rule_files: [alerts.yml]
evaluation_interval: 1m

tests:
  - name: a daemon that is down, but not one that restarts
    interval: 1m
    input_series:
      - {series: 'up{job="tickspill", instance="a"}', values: 0x7}
      - {series: 'up{job="tickspill", instance="b"}', values: 0 0 1x5}
    alert_rule_test:
      - {alertname: TickspillDown, eval_time: 1m}
      - alertname: TickspillDown
        eval_time: 3m
        exp_alerts:
          - exp_labels: {severity: critical, job: tickspill, instance: a}
            exp_annotations:
              summary: a does not answer.
              action: Read its log and start it again. It carries on from its stored offsets.

  - name: nothing to scrape
    interval: 1m
    input_series:
      - {series: 'up{job="tickspill", instance="a"}', values: 1x5 stale}
    alert_rule_test:
      - {alertname: TickspillNotScraped, eval_time: 5m}
      - alertname: TickspillNotScraped
        eval_time: 12m
        exp_alerts:
          - exp_labels: {severity: critical}
            exp_annotations:
              summary: Prometheus has no tickspill to scrape, so no other alert can fire.
              action: List the daemons in targets.yml, under a job whose name begins with tickspill.

  - name: a stuck daemon
    interval: 1m
    input_series:
      - {series: 'tickspill_healthy{job="tickspill", instance="a"}', values: 0x7}
      - {series: 'tickspill_healthy{job="tickspill", instance="b"}', values: 0 0 1x5}
    alert_rule_test:
      - {alertname: TickspillStuck, eval_time: 1m}
      - alertname: TickspillStuck
        eval_time: 3m
        exp_alerts:
          - exp_labels: {severity: critical, job: tickspill, instance: a}
            exp_annotations:
              summary: A thread of a has stopped or hangs.
              action: Keep its log, then restart it.

  - name: three restarts, but not one
    interval: 1m
    input_series:
      - {series: 'tickspill_process_start_time_seconds{job="tickspill", instance="a"}', values: 0 0 100 100 200 200 300}
      - {series: 'tickspill_process_start_time_seconds{job="tickspill", instance="b"}', values: 0 0 100x4}
    alert_rule_test:
      - alertname: TickspillRestarting
        eval_time: 6m
        exp_alerts:
          - exp_labels: {severity: warning, job: tickspill, instance: a}
            exp_annotations:
              summary: a keeps restarting.
              action: Read the end of its log, and the kernel's for a lack of memory.

  - name: a bad config
    interval: 1m
    input_series:
      - {series: 'tickspill_config_rejected{job="tickspill", instance="a"}', values: 1x10}
      - {series: 'tickspill_config_rejected{job="tickspill", instance="b"}', values: 1 1 0x8}
    alert_rule_test:
      - {alertname: TickspillConfigRejected, eval_time: 4m}
      - alertname: TickspillConfigRejected
        eval_time: 6m
        exp_alerts:
          - exp_labels: {severity: warning, job: tickspill, instance: a}
            exp_annotations:
              summary: a turned down a new config and runs on the old one.
              action: Mend what `tickspill status` names and reload, before a restart meets the bad file.

  - name: series left out
    interval: 1m
    input_series:
      - {series: 'tickspill_omitted_series{job="tickspill", instance="a"}', values: 1x20}
      - {series: 'tickspill_omitted_series{job="tickspill", instance="b"}', values: 1 1 0x18}
    alert_rule_test:
      - {alertname: TickspillSeriesOmitted, eval_time: 14m}
      - alertname: TickspillSeriesOmitted
        eval_time: 16m
        exp_alerts:
          - exp_labels: {severity: info, job: tickspill, instance: a}
            exp_annotations:
              summary: a leaves some targets out of its metrics.
              action: Raise max_series in the config, or read those estimates from estimates.duckdb.

  - name: a lost broker is one alert, not two
    interval: 1m
    input_series:
      - {series: 'tickspill_consumer_connected{job="tickspill", instance="a"}', values: 0x10}
      - {series: 'tickspill_consumer_blocked{job="tickspill", instance="a"}', values: 1x10}
      - {series: 'tickspill_consumer_connected{job="tickspill", instance="b"}', values: 0 0 1x8}
    alert_rule_test:
      - alertname: TickspillBrokerUnreachable
        eval_time: 6m
        exp_alerts:
          - exp_labels: {severity: critical, job: tickspill, instance: a}
            exp_annotations:
              summary: a cannot reach Kafka.
              action: Check the broker, the network and the credentials. The daemon reconnects by itself.
      - {alertname: TickspillIngestionBlocked, eval_time: 6m}

  - name: trades that cannot be stored
    interval: 1m
    input_series:
      - {series: 'tickspill_consumer_connected{job="tickspill", instance="a"}', values: 1x10}
      - {series: 'tickspill_consumer_blocked{job="tickspill", instance="a"}', values: 1x10}
    alert_rule_test:
      - {alertname: TickspillIngestionBlocked, eval_time: 4m}
      - alertname: TickspillIngestionBlocked
        eval_time: 6m
        exp_alerts:
          - exp_labels: {severity: critical, job: tickspill, instance: a}
            exp_annotations:
              summary: a reaches Kafka but cannot store trades.
              action: Mend the cause that `tickspill status` gives, before Kafka's retention runs out.

  - name: silence counts only from the market's open
    interval: 1m
    input_series:
      - {series: 'tickspill_trades_ingested_total{job="tickspill", instance="a", feed="us"}', values: 500x40}
      - {series: 'tickspill_feed_market_open{job="tickspill", instance="a", feed="us"}', values: 0x19 1x20}
    alert_rule_test:
      - {alertname: TickspillFeedSilent, eval_time: 19m}
      - {alertname: TickspillFeedSilent, eval_time: 23m}
      - alertname: TickspillFeedSilent
        eval_time: 26m
        exp_alerts:
          - exp_labels: {severity: critical, job: tickspill, feed: us}
            exp_annotations:
              summary: Feed us brings no trades while its market is open.
              action: Check the producer, then the feed's topics and calendar in the config.

  - name: a daemon without partitions is no silent feed
    interval: 1m
    input_series:
      - {series: 'tickspill_trades_ingested_total{job="tickspill", instance="a", feed="us"}', values: 0+50x20}
      - {series: 'tickspill_trades_ingested_total{job="tickspill", instance="b", feed="us"}', values: 0x20}
      - {series: 'tickspill_feed_market_open{job="tickspill", instance="a", feed="us"}', values: 1x20}
      - {series: 'tickspill_feed_market_open{job="tickspill", instance="b", feed="us"}', values: 1x20}
    alert_rule_test:
      - {alertname: TickspillFeedSilent, eval_time: 20m}

  - name: lag that grows, but not a backlog that shrinks
    interval: 1m
    input_series:
      - {series: 'tickspill_consumer_lag{job="tickspill", instance="a", topic="us", partition="0"}', values: 20000+1000x20}
      - {series: 'tickspill_consumer_lag{job="tickspill", instance="b", topic="eu", partition="0"}', values: 900000-1000x20}
    alert_rule_test:
      - {alertname: TickspillLagGrowing, eval_time: 5m}
      - alertname: TickspillLagGrowing
        eval_time: 15m
        exp_alerts:
          - exp_labels: {severity: warning, job: tickspill, topic: us}
            exp_annotations:
              summary: Topic us is written faster than it is stored.
              action: Give the daemon more CPU or a faster disk, or add a daemon to the cluster.

  - name: a partition in hand-over counts once
    interval: 1m
    input_series:
      - {series: 'tickspill_consumer_lag{job="tickspill", instance="a", topic="us", partition="0"}', values: 6000+100x20}
      - {series: 'tickspill_consumer_lag{job="tickspill", instance="b", topic="us", partition="0"}', values: 6000+100x20}
    alert_rule_test:
      - {alertname: TickspillLagGrowing, eval_time: 20m}

  - name: new dead letters, until they stop
    interval: 1m
    input_series:
      - {series: 'tickspill_dead_letters_total{job="tickspill", instance="a", feed="us"}', values: 0x19 2x30}
    alert_rule_test:
      - {alertname: TickspillDeadLetters, eval_time: 19m}
      - alertname: TickspillDeadLetters
        eval_time: 21m
        exp_alerts:
          - exp_labels: {severity: warning, job: tickspill, feed: us}
            exp_annotations:
              summary: Feed us has messages that cannot be read.
              action: See why with `tickspill dead-letters list`. Mend the producer or the format.
      - {alertname: TickspillDeadLetters, eval_time: 40m}

  - name: dead letters and losses from before the first scrape
    interval: 1m
    input_series:
      - {series: 'tickspill_dead_letters_total{job="tickspill", instance="a", feed="us"}', values: 7x70}
      - {series: 'tickspill_lost_messages_total{job="tickspill", instance="a"}', values: 900x70}
      - {series: 'tickspill_lost_messages_total{job="tickspill", instance="b"}', values: 0x70}
    alert_rule_test:
      - alertname: TickspillDeadLetters
        eval_time: 2m
        exp_alerts:
          - exp_labels: {severity: warning, job: tickspill, feed: us}
            exp_annotations:
              summary: Feed us has messages that cannot be read.
              action: See why with `tickspill dead-letters list`. Mend the producer or the format.
      - alertname: TickspillMessagesLost
        eval_time: 2m
        exp_alerts:
          - exp_labels: {severity: critical, job: tickspill, instance: a}
            exp_annotations:
              summary: Kafka removed messages before a read them.
              action: Fill the gap with `tickspill import trades`, and lengthen the topic's retention.
      - {alertname: TickspillMessagesLost, eval_time: 65m}

  - name: a later loss
    interval: 1m
    input_series:
      - {series: 'tickspill_lost_messages_total{job="tickspill", instance="a"}', values: 0x69 5x5}
    alert_rule_test:
      - {alertname: TickspillMessagesLost, eval_time: 69m}
      - alertname: TickspillMessagesLost
        eval_time: 72m
        exp_alerts:
          - exp_labels: {severity: critical, job: tickspill, instance: a}
            exp_annotations:
              summary: Kafka removed messages before a read them.
              action: Fill the gap with `tickspill import trades`, and lengthen the topic's retention.

  - name: a broker that lost data, and a partition that stays stuck
    interval: 1m
    input_series:
      - {series: 'tickspill_kafka_data_losses{job="tickspill", instance="a"}', values: 0 1x9}
      - {series: 'tickspill_kafka_data_losses{job="tickspill", instance="b"}', values: 0x10}
      - {series: 'tickspill_consumer_stuck_partitions{job="tickspill", instance="a"}', values: 2x10}
      - {series: 'tickspill_consumer_stuck_partitions{job="tickspill", instance="b"}', values: 1x3 0x6}
    alert_rule_test:
      - alertname: TickspillKafkaLostData
        eval_time: 1m
        exp_alerts:
          - exp_labels: {severity: critical, job: tickspill, instance: a}
            exp_annotations:
              summary: A partition that a reads has lost messages on the broker.
              action: See `tickspill status` for the offsets, and import that period from the vendor's files.
      - alertname: TickspillPartitionStuck
        eval_time: 6m
        exp_alerts:
          - exp_labels: {severity: critical, job: tickspill, instance: a}
            exp_annotations:
              summary: a cannot read 2 of its partitions.
              action: Mend the cause that `tickspill status` gives for the partition.

  - name: stale and failing fits, but not those that a new owner has mended
    interval: 1m
    input_series:
      - {series: 'tickspill_fit_overdue_seconds{job="tickspill", instance="a", model="durations", target="KO"}', values: 1000+60x10}
      - {series: 'tickspill_fit_overdue_seconds{job="tickspill", instance="a", model="durations", target="PEP"}', values: 1000+60x10}
      - {series: 'tickspill_fit_overdue_seconds{job="tickspill", instance="b", model="durations", target="PEP"}', values: 0x10}
      - {series: 'tickspill_fit_consecutive_failures{job="tickspill", instance="a", model="durations", target="KO"}', values: 3x10}
      - {series: 'tickspill_fit_consecutive_failures{job="tickspill", instance="a", model="durations", target="PEP"}', values: 3x10}
      - {series: 'tickspill_fit_consecutive_failures{job="tickspill", instance="b", model="durations", target="PEP"}', values: 0x10}
    alert_rule_test:
      - alertname: TickspillFitsStale
        eval_time: 6m
        exp_alerts:
          - exp_labels: {severity: warning, job: tickspill, model: durations}
            exp_annotations:
              summary: New data has waited over 15 minutes for 1 durations fits.
              action: Add workers or daemons, refit less often, or shorten the windows.
      - alertname: TickspillFitsFailing
        eval_time: 6m
        exp_alerts:
          - exp_labels: {severity: warning, job: tickspill, model: durations, target: KO}
            exp_annotations:
              summary: The durations fit of KO keeps failing.
              action: Read the reason in `tickspill status`. The last good estimates stay published.

  - name: a stale estimate, but not one that a refit soon mends
    interval: 1m
    input_series:
      - {series: 'tickspill_fit_stale_seconds{job="tickspill", instance="a", model="risk", target="A,H"}', values: 3000+60x20}
      - {series: 'tickspill_fit_stale_seconds{job="tickspill", instance="a", model="mdh", target="A,B"}', values: 9000x5 0x15}
    alert_rule_test:
      - {alertname: TickspillEstimateStale, eval_time: 14m}
      - alertname: TickspillEstimateStale
        eval_time: 16m
        exp_alerts:
          - exp_labels: {severity: warning, job: tickspill, model: risk, target: "A,H"}
            exp_annotations:
              summary: The risk estimates of A,H no longer follow their data.
              action: Do not rely on them. Look for the cause in `tickspill status` and the fit's warnings.

  - name: a refused group, but not a thinly traded symbol
    interval: 1m
    input_series:
      - {series: 'tickspill_targets{job="tickspill", instance="a", model="risk", status="refused"}', values: _x10 1x70}
      - {series: 'tickspill_targets{job="tickspill", instance="b", model="durations", status="refused"}', values: 9x80}
    alert_rule_test:
      - {alertname: TickspillGroupRefused, eval_time: 65m}
      - alertname: TickspillGroupRefused
        eval_time: 75m
        exp_alerts:
          - exp_labels: {severity: info, job: tickspill}
            exp_annotations:
              summary: A group's data cannot support a fit.
              action: Read the reason in `tickspill status`. Import history, or choose a shorter bar.

  - name: workers that keep crashing
    interval: 1m
    input_series:
      - {series: 'tickspill_worker_restarts_total{job="tickspill", instance="a"}', values: 0+1x10}
      - {series: 'tickspill_worker_restarts_total{job="tickspill", instance="b"}', values: 0x4 1x5}
    alert_rule_test:
      - alertname: TickspillWorkersCrashing
        eval_time: 10m
        exp_alerts:
          - exp_labels: {severity: warning, job: tickspill, instance: a}
            exp_annotations:
              summary: a keeps replacing its workers.
              action: Look in its log for fits that time out, and in the kernel's for a lack of memory.

  - name: results that cannot be stored
    interval: 1m
    input_series:
      - {series: 'tickspill_storage_blocked{job="tickspill", instance="a"}', values: 1x10}
      - {series: 'tickspill_storage_blocked{job="tickspill", instance="b"}', values: 1 1 0x8}
    alert_rule_test:
      - {alertname: TickspillPublishingBlocked, eval_time: 4m}
      - alertname: TickspillPublishingBlocked
        eval_time: 6m
        exp_alerts:
          - exp_labels: {severity: critical, job: tickspill, instance: a}
            exp_annotations:
              summary: a cannot store, publish or read its estimates.
              action: Read the cause in `tickspill status`. Check the data folder's space and owner.

  - name: a published file that cannot be read
    interval: 1m
    input_series:
      - {series: 'tickspill_published_readable{job="tickspill", instance="a"}', values: 0x10}
      - {series: 'tickspill_published_readable{job="tickspill", instance="b"}', values: 0 0 1x8}
    alert_rule_test:
      - {alertname: TickspillPublishingBlocked, eval_time: 4m}
      - alertname: TickspillPublishingBlocked
        eval_time: 6m
        exp_alerts:
          - exp_labels: {severity: critical, job: tickspill, instance: a}
            exp_annotations:
              summary: a cannot store, publish or read its estimates.
              action: Read the cause in `tickspill status`. Check the data folder's space and owner.

  - name: an archived file that is lost
    interval: 1m
    input_series:
      - {series: 'tickspill_damaged_files{job="tickspill", instance="a"}', values: 2x10}
      - {series: 'tickspill_damaged_files{job="tickspill", instance="b"}', values: 1 1 0x8}
    alert_rule_test:
      - {alertname: TickspillDataDamaged, eval_time: 4m}
      - alertname: TickspillDataDamaged
        eval_time: 6m
        exp_alerts:
          - exp_labels: {severity: critical, job: tickspill, instance: a}
            exp_annotations:
              summary: Stored data of a is damaged or missing.
              action: Run `tickspill check`. Put the files back from a backup, or write them off.

  - name: a disk that is nearly full
    interval: 1m
    input_series:
      - {series: 'tickspill_disk_free_bytes{job="tickspill", instance="a"}', values: 40x10}
      - {series: 'tickspill_disk_free_bytes{job="tickspill", instance="b"}', values: 60x10}
      - {series: 'tickspill_disk_size_bytes{job="tickspill", instance="a"}', values: 1000x10}
      - {series: 'tickspill_disk_size_bytes{job="tickspill", instance="b"}', values: 1000x10}
    alert_rule_test:
      - alertname: TickspillDiskLow
        eval_time: 6m
        exp_alerts:
          - exp_labels: {severity: critical, job: tickspill, instance: a}
            exp_annotations:
              summary: The disk of a is over 95% full.
              action: Free some space or grow the disk. Ingestion waits while it is full.

  - name: a disk that fills within a day, but not within a month
    interval: 1m
    input_series:
      - {series: 'tickspill_disk_free_bytes{job="tickspill", instance="a"}', values: 30000-50x60}
      - {series: 'tickspill_disk_free_bytes{job="tickspill", instance="b"}', values: 30000-1x60}
      - {series: 'tickspill_disk_size_bytes{job="tickspill", instance="a"}', values: 100000x60}
      - {series: 'tickspill_disk_size_bytes{job="tickspill", instance="b"}', values: 100000x60}
    alert_rule_test:
      - alertname: TickspillDiskFilling
        eval_time: 45m
        exp_alerts:
          - exp_labels: {severity: warning, job: tickspill, instance: a}
            exp_annotations:
              summary: At this rate the disk of a is full within a day.
              action: Grow the disk, or turn on retention for trades and move the archive elsewhere.

  - name: a daemon cut off from its cluster
    interval: 1m
    input_series:
      - {series: 'tickspill_cluster_blocked{job="tickspill", instance="a"}', values: 1x10}
      - {series: 'tickspill_cluster_blocked{job="tickspill", instance="b"}', values: 1 1 0x8}
    alert_rule_test:
      - {alertname: TickspillClusterBlocked, eval_time: 4m}
      - alertname: TickspillClusterBlocked
        eval_time: 6m
        exp_alerts:
          - exp_labels: {severity: critical, job: tickspill, instance: a}
            exp_annotations:
              summary: a cannot share bars or fits with the cluster.
              action: Read the cause in `tickspill status`. Check its rights to the two shared topics.

  - name: a rebuild that does not end
    interval: 1m
    input_series:
      - {series: 'tickspill_cluster_rebuilding_partitions{job="tickspill", instance="a"}', values: 1x35}
      - {series: 'tickspill_cluster_rebuilding_partitions{job="tickspill", instance="b"}', values: 1 1 0x33}
    alert_rule_test:
      - {alertname: TickspillRebuildSlow, eval_time: 29m}
      - alertname: TickspillRebuildSlow
        eval_time: 31m
        exp_alerts:
          - exp_labels: {severity: warning, job: tickspill, instance: a}
            exp_annotations:
              summary: a has been rebuilding partitions for half an hour.
              action: Wait if its lag falls. If not, look for a daemon that keeps joining and leaving.

  - name: history cut short
    interval: 1m
    input_series:
      - {series: 'tickspill_cluster_truncated_partitions{job="tickspill", instance="a"}', values: 1x10}
      - {series: 'tickspill_cluster_truncated_partitions{job="tickspill", instance="b"}', values: 1 1 0x8}
    alert_rule_test:
      - {alertname: TickspillHistoryTruncated, eval_time: 4m}
      - alertname: TickspillHistoryTruncated
        eval_time: 6m
        exp_alerts:
          - exp_labels: {severity: warning, job: tickspill, instance: a}
            exp_annotations:
              summary: a took over partitions whose history Kafka had removed.
              action: Lengthen the trade topics' retention. Windows are short until they fill again.

  - name: a symbol on two partitions
    interval: 1m
    input_series:
      - {series: 'tickspill_cluster_misplaced_symbols{job="tickspill", instance="a"}', values: 1x10}
      - {series: 'tickspill_cluster_misplaced_symbols{job="tickspill", instance="b"}', values: 1 1 0x8}
    alert_rule_test:
      - {alertname: TickspillSymbolMisplaced, eval_time: 4m}
      - alertname: TickspillSymbolMisplaced
        eval_time: 6m
        exp_alerts:
          - exp_labels: {severity: warning, job: tickspill, instance: a}
            exp_annotations:
              summary: a has seen a symbol on two partitions.
              action: Have the producer key its messages by symbol. `tickspill status` names the symbols.

  - name: two owners for long, but not for a hand-over
    interval: 1m
    input_series:
      - {series: 'tickspill_fit_overdue_seconds{job="tickspill", instance="a", model="durations", target="KO"}', values: 0x20}
      - {series: 'tickspill_fit_overdue_seconds{job="tickspill", instance="b", model="durations", target="KO"}', values: 0x20}
      - {series: 'tickspill_fit_overdue_seconds{job="tickspill", instance="a", model="durations", target="PEP"}', values: 0x3 stale}
      - {series: 'tickspill_fit_overdue_seconds{job="tickspill", instance="b", model="durations", target="PEP"}', values: 0x20}
    alert_rule_test:
      - {alertname: TickspillTargetOwnedTwice, eval_time: 5m}
      - alertname: TickspillTargetOwnedTwice
        eval_time: 18m
        exp_alerts:
          - exp_labels: {severity: warning, job: tickspill}
            exp_annotations:
              summary: 1 targets have been fitted by two daemons for 15 minutes.
              action: Give a cluster's daemons one config, and each separate deployment its own job.

  - name: a record that fails its test, beside one that does not
    interval: 1m
    input_series:
      - {series: 'tickspill_coverage_p_value{job="tickspill", instance="a", model="risk", target="G", symbol="KO"}', values: 0.002x10}
      - {series: 'tickspill_coverage_p_value{job="tickspill", instance="a", model="risk", target="G", symbol="PEP"}', values: 0.02x10}
    alert_rule_test:
      - {alertname: TickspillValueAtRiskFailing, eval_time: 4m}
      - alertname: TickspillValueAtRiskFailing
        eval_time: 6m
        exp_alerts:
          - exp_labels: {severity: warning, job: tickspill, model: risk, target: G, symbol: KO}
            exp_annotations:
              summary: Past values at risk of KO in G fail their test.
              action: Read the record in `tickspill show`. Do not size positions on these forecasts alone.

  - name: an output topic that refuses us
    interval: 1m
    input_series:
      - {series: 'tickspill_output_blocked{job="tickspill", instance="a"}', values: 1x10}
      - {series: 'tickspill_output_blocked{job="tickspill", instance="b"}', values: 1 1 0x8}
    alert_rule_test:
      - {alertname: TickspillOutputBlocked, eval_time: 4m}
      - alertname: TickspillOutputBlocked
        eval_time: 6m
        exp_alerts:
          - exp_labels: {severity: critical, job: tickspill, instance: a}
            exp_annotations:
              summary: a cannot send estimates or events to their topic.
              action: Read the cause in `tickspill status`. Events wait in the store meanwhile.

  - name: a market burst, among bursts of single symbols
    interval: 1m
    input_series:
      - {series: 'tickspill_events_total{job="tickspill", instance="a", kind="market_burst"}', values: 0x4 1x20}
      - {series: 'tickspill_events_total{job="tickspill", instance="a", kind="burst"}', values: 0+1x25}
    alert_rule_test:
      - {alertname: TickspillMarketBurst, eval_time: 4m}
      - alertname: TickspillMarketBurst
        eval_time: 6m
        exp_alerts:
          - exp_labels: {severity: info, job: tickspill}
            exp_annotations:
              summary: Several symbols have had a burst of activity in the same bar.
              action: Run `tickspill events` to see which.
      - {alertname: TickspillMarketBurst, eval_time: 20m}
