-- What has happened in the market. `position` is the order of storing, in which events are sent.
-- A finding's events share its name, and are numbered from 1: the odd ones are starts.
CREATE SEQUENCE event_positions;
CREATE TABLE events (
    event_id VARCHAR NOT NULL, time TIMESTAMP NOT NULL, made_at TIMESTAMP NOT NULL,
    kind VARCHAR NOT NULL, model VARCHAR NOT NULL, target VARCHAR NOT NULL, symbol VARCHAR,
    value DOUBLE, expected DOUBLE, sentence VARCHAR NOT NULL,
    finding VARCHAR, ordinal BIGINT, instance VARCHAR NOT NULL, position BIGINT NOT NULL
);

-- The end of the latest window that was searched for each target's events, in UTC nanoseconds.
CREATE TABLE judged_windows (model VARCHAR, target VARCHAR, window_end BIGINT);
