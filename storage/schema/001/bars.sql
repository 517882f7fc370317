-- Daily history from files, or from a peer that imported it.
CREATE TABLE daily_bars (
    symbol VARCHAR NOT NULL,
    date DATE NOT NULL,
    close DOUBLE NOT NULL,
    volume DOUBLE NOT NULL,
    revision BIGINT NOT NULL,
    from_peer BOOLEAN NOT NULL
);
