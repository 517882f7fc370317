-- The trade that each row of a table became, since Debezium may name a changed row by key alone.
CREATE TABLE debezium_rows (
    topic VARCHAR NOT NULL,
    key_checksum UINTEGER NOT NULL, -- of the Kafka record's key
    trade_id VARCHAR NOT NULL,
    symbol VARCHAR NOT NULL,
    venue VARCHAR,
    time TIMESTAMP_NS NOT NULL,
    lsn BIGINT NOT NULL, -- an update's place in PostgreSQL's log, or 0
    noted_at TIMESTAMP_NS NOT NULL -- of a row's versions with the highest lsn, the last holds
);
