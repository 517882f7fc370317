-- Daily history from files, or from a peer that imported it.
CREATE TABLE daily_bars (
    symbol VARCHAR NOT NULL,
    date DATE NOT NULL,
    close DOUBLE NOT NULL,
    volume DOUBLE NOT NULL,
    revision BIGINT NOT NULL,
    from_peer BOOLEAN NOT NULL
);

-- Every UTC minute in which a symbol traded, in or out of hours. Rows are replaced, never dropped,
-- so they outlive the trades.
CREATE TABLE minute_bars (
    symbol VARCHAR NOT NULL,
    minute TIMESTAMP_NS NOT NULL,
    open DOUBLE,
    close DOUBLE,
    volume DOUBLE NOT NULL,
    auction_price DOUBLE,
    auction_volume DOUBLE NOT NULL,
    reports BIGINT NOT NULL, -- trades plus cancels; 0 marks the end of a stretch of lost trades
    revision BIGINT NOT NULL,
    from_peer BOOLEAN NOT NULL
);

CREATE TABLE bar_progress (
    symbol VARCHAR PRIMARY KEY,
    built_revision BIGINT NOT NULL DEFAULT 0, -- the last of `trade_spans` that the bars reflect
    first_minute TIMESTAMP_NS,
    last_minute TIMESTAMP_NS,
    last_auction TIMESTAMP_NS,
    trusted_from TIMESTAMP_NS, -- earlier local trades are incomplete
    peer_through TIMESTAMP_NS -- set while a peer has the symbol: its bars are complete to here
);
