-- Tables whose rows come and go have no primary key: an index would stop DuckDB reusing the space.

CREATE TABLE fits (
    fit_id BIGINT NOT NULL,
    model VARCHAR NOT NULL,
    target VARCHAR NOT NULL,
    symbols VARCHAR[] NOT NULL,
    status VARCHAR NOT NULL,
    reason VARCHAR,
    finished_at TIMESTAMP NOT NULL,
    window_start TIMESTAMP,
    window_end TIMESTAMP,
    observations BIGINT,
    loglik DOUBLE,
    warm_start BOOLEAN NOT NULL,
    seconds DOUBLE NOT NULL,
    settings VARCHAR NOT NULL,
    version VARCHAR NOT NULL,
    seed BIGINT,
    warnings VARCHAR[] NOT NULL,
    instance VARCHAR NOT NULL
);

-- Each target's latest good fit, and a digest of the data that it was made from.
CREATE TABLE latest_fits AS SELECT *, NULL::VARCHAR AS fingerprint FROM fits;

-- The attempts that the published file has room for, each with the rows that it takes there.
CREATE TABLE recent_fits (model VARCHAR, target VARCHAR, fit_id BIGINT, weight BIGINT);

-- `state` is a NumPy .npz file. `signature` digests the symbols and settings that it suits.
CREATE TABLE warm_states (
    model VARCHAR, target VARCHAR, fit_id BIGINT, signature VARCHAR, state BLOB
);

CREATE TABLE latest_parameters (
    model VARCHAR, target VARCHAR, fit_id BIGINT,
    name VARCHAR, estimate DOUBLE, std_error DOUBLE, ci_low DOUBLE, ci_high DOUBLE,
    p_value DOUBLE, at_bound BOOLEAN, mc_error DOUBLE
);

CREATE TABLE latest_spillovers (
    model VARCHAR, target VARCHAR, fit_id BIGINT,
    kind VARCHAR, source VARCHAR, receiver VARCHAR, estimate DOUBLE, std_error DOUBLE,
    ci_low DOUBLE, ci_high DOUBLE, p_value DOUBLE, q_value DOUBLE
);

CREATE TABLE latest_tests (
    model VARCHAR, target VARCHAR, fit_id BIGINT,
    name VARCHAR, series VARCHAR, statistic DOUBLE, df BIGINT, p_value DOUBLE
);

CREATE TABLE latest_connectedness (
    model VARCHAR, target VARCHAR, fit_id BIGINT,
    measure VARCHAR, source VARCHAR, receiver VARCHAR, estimate DOUBLE, std_error DOUBLE,
    ci_low DOUBLE, ci_high DOUBLE
);

CREATE TABLE latest_forecasts (
    model VARCHAR, target VARCHAR, fit_id BIGINT,
    symbol VARCHAR, name VARCHAR, estimate DOUBLE, std_error DOUBLE, ci_low DOUBLE,
    ci_high DOUBLE
);

CREATE TABLE latest_statistics (
    model VARCHAR, target VARCHAR, fit_id BIGINT,
    name VARCHAR, series VARCHAR, estimate DOUBLE, std_error DOUBLE, ci_low DOUBLE,
    ci_high DOUBLE
);

CREATE TABLE information_flow (
    model VARCHAR, target VARCHAR, fit_id BIGINT,
    symbol VARCHAR, time TIMESTAMP, estimate DOUBLE, std_error DOUBLE, ci_low DOUBLE,
    ci_high DOUBLE
);

CREATE TABLE latest_diurnal_curves (
    model VARCHAR, target VARCHAR, fit_id BIGINT,
    series VARCHAR, second_of_day DOUBLE, effect DOUBLE
);

CREATE TABLE latest_impulse_responses (
    model VARCHAR, target VARCHAR, fit_id BIGINT,
    source VARCHAR, receiver VARCHAR, lag BIGINT, estimate DOUBLE, std_error DOUBLE,
    ci_low DOUBLE, ci_high DOUBLE
);

CREATE TABLE latest_alternatives (
    model VARCHAR, target VARCHAR, fit_id BIGINT,
    candidate VARCHAR, name VARCHAR, estimate DOUBLE, std_error DOUBLE, ci_low DOUBLE,
    ci_high DOUBLE
);

CREATE TABLE spillover_history (
    model VARCHAR, target VARCHAR, fit_id BIGINT,
    finished_at TIMESTAMP, window_start TIMESTAMP, window_end TIMESTAMP,
    kind VARCHAR, source VARCHAR, receiver VARCHAR, estimate DOUBLE, std_error DOUBLE,
    ci_low DOUBLE, ci_high DOUBLE, p_value DOUBLE, q_value DOUBLE
);

CREATE TABLE connectedness_history (
    model VARCHAR, target VARCHAR, fit_id BIGINT,
    finished_at TIMESTAMP, window_start TIMESTAMP, window_end TIMESTAMP,
    measure VARCHAR, source VARCHAR, receiver VARCHAR, estimate DOUBLE, std_error DOUBLE,
    ci_low DOUBLE, ci_high DOUBLE
);
