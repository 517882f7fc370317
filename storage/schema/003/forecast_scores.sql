-- Each forecast's running score beside its baseline, and the forecast that waits for its bar.
CREATE TABLE latest_forecast_scores (
    model VARCHAR, target VARCHAR, fit_id BIGINT,
    symbol VARCHAR, name VARCHAR, bar VARCHAR, weights_hash VARCHAR, baseline VARCHAR,
    scored BIGINT, loss DOUBLE, baseline_loss DOUBLE, covered DOUBLE, made_after TIMESTAMP,
    forecast DOUBLE, baseline_forecast DOUBLE, floor DOUBLE,
    ci_low DOUBLE, ci_high DOUBLE, quantile_999 DOUBLE
);
