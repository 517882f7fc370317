-- An imported bar may have a price and no volume.
ALTER TABLE daily_bars ALTER COLUMN volume DROP NOT NULL;
ALTER TABLE intraday_bars ALTER COLUMN volume DROP NOT NULL;
