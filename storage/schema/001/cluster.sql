-- How much of each symbol's minute bars this daemon has sent to its cluster.
CREATE TABLE shared_bars (
    symbol VARCHAR PRIMARY KEY,
    revision BIGINT NOT NULL,
    through BIGINT NOT NULL -- UTC nanoseconds
);
