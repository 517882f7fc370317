CREATE TABLE trades (
    symbol VARCHAR NOT NULL,
    time TIMESTAMP_NS NOT NULL,
    price DOUBLE NOT NULL,
    size DOUBLE NOT NULL,
    venue VARCHAR,
    trade_id VARCHAR,
    conditions VARCHAR,
    flags UTINYINT NOT NULL
);

-- Bounds on the ids of each length that a trading day had at `revision`. They only spare a scan
-- after a start, so all the rows of a symbol and day may be deleted.
CREATE TABLE id_ranges (
    revision BIGINT NOT NULL,
    symbol VARCHAR NOT NULL,
    day TIMESTAMP_NS NOT NULL,
    day_end TIMESTAMP_NS NOT NULL,
    venue VARCHAR,
    length BIGINT,
    low VARCHAR,
    high VARCHAR
);

-- Cancels that came before their trade. `day` is when the trading day began, in UTC.
CREATE TABLE early_cancels (
    symbol VARCHAR NOT NULL,
    day TIMESTAMP_NS NOT NULL,
    venue VARCHAR,
    trade_id VARCHAR NOT NULL
);

-- The next offset to read. It commits together with the rows before it.
CREATE TABLE kafka_offsets (
    topic VARCHAR NOT NULL,
    partition INTEGER NOT NULL,
    next_offset BIGINT NOT NULL,
    -- The last message read. If another now has its offset, the topic was recreated.
    last_offset BIGINT,
    last_checksum BIGINT,
    last_timestamp BIGINT,
    origin_checksum BIGINT, -- of the message at offset 0
    cut_offset BIGINT -- where reading began again after the broker's retention last passed us
);

CREATE TABLE partition_symbols (
    topic VARCHAR NOT NULL,
    partition INTEGER NOT NULL,
    symbol VARCHAR NOT NULL,
    first_time TIMESTAMP_NS, -- of its first trade since the last cut; null until there is one
    last_time TIMESTAMP_NS NOT NULL -- written only when the hour changes
);

-- For vendors that report each trade in two streams, the one that each symbol follows.
CREATE TABLE symbol_streams (symbol VARCHAR NOT NULL, venue VARCHAR, stream VARCHAR NOT NULL);

CREATE SEQUENCE dead_letter_ids;

CREATE TABLE dead_letters (
    id BIGINT NOT NULL,
    received_at TIMESTAMP NOT NULL,
    feed VARCHAR NOT NULL,
    format VARCHAR NOT NULL,
    topic VARCHAR NOT NULL,
    partition INTEGER NOT NULL,
    "offset" BIGINT NOT NULL,
    items INTEGER[], -- the bad ones, from 0, where the message's other trades were stored
    reason VARCHAR NOT NULL,
    payload BLOB NOT NULL,
    truncated BOOLEAN NOT NULL,
    bytes BIGINT NOT NULL -- what the row counts towards the cap
);
