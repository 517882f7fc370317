-- Facts about the store as a whole, such as whether it holds the demo's data.
CREATE TABLE properties (name VARCHAR PRIMARY KEY, value VARCHAR NOT NULL);

CREATE TABLE symbols (symbol VARCHAR PRIMARY KEY, calendar VARCHAR NOT NULL);

-- Each write of trades or bars takes the next number, so readers can ask what changed since.
CREATE SEQUENCE revisions;

-- Where each symbol's trades lie, by UTC hour. One hour may have several rows until compaction.
CREATE TABLE trade_spans (
    revision BIGINT NOT NULL,
    symbol VARCHAR NOT NULL,
    hour TIMESTAMP_NS NOT NULL,
    first_time TIMESTAMP_NS NOT NULL,
    last_time TIMESTAMP_NS NOT NULL,
    trades BIGINT NOT NULL -- rows added; 0 where stored rows were only changed
);

-- The last change to a symbol other than its trades: imported bars, a peer's bars, its calendar.
CREATE TABLE symbol_changes (symbol VARCHAR PRIMARY KEY, revision BIGINT NOT NULL);

-- Days whose trades retention moved to a Parquet file under `archive/`.
CREATE TABLE archived_days (
    symbol VARCHAR NOT NULL,
    day DATE NOT NULL,
    file VARCHAR NOT NULL,
    trades BIGINT NOT NULL
);
