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
