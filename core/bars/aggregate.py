"""Minute bars to bars of any size, by a market's hours."""

import numpy as np
import polars as pl

from tickspill.core.arrays import Floats, Ints
from tickspill.core.bars.finishing import Progress
from tickspill.core.bars.grid import AUCTION_DELAY, Grid, grid_of
from tickspill.core.bars.outages import find_outages
from tickspill.core.sessions import Sessions

BAR_SCHEMA = pl.Schema(
    {
        "time": pl.Int64(),  # as in `Grid.times`
        "open": pl.Float64(),
        "close": pl.Float64(),
        "volume": pl.Float64(),
        "partial": pl.Boolean(),
    }
)


def aggregate(
    minutes: pl.DataFrame, sessions: Sessions, bar: str, progress: Progress
) -> pl.DataFrame:
    """One symbol's bars, from its minute bars in time order. A bar with no price is left out."""
    if minutes.is_empty() or not len(sessions.opens):
        return BAR_SCHEMA.to_frame()
    grid, fine = grid_of(sessions, bar), grid_of(sessions, "1m")
    count = len(grid.times)
    times = minutes["minute"].to_physical().to_numpy()
    place = fine.locate(times)
    inside = minutes.filter(place >= 0)
    owner = grid.locate(times[place >= 0])

    volumes = np.bincount(owner, inside["volume"].to_numpy(), count).astype(np.float64)
    opens = _last_known(owner[::-1], inside["open"].to_numpy()[::-1], count)
    closes = _last_known(owner, inside["close"].to_numpy(), count)
    if not sessions.always_open:
        _add_auctions(minutes.filter(place < 0), grid, closes, volumes)

    traded, lost = np.zeros((2, len(fine.times)), dtype=np.bool_)
    traded[place[place >= 0]] = (inside["close"].is_not_null() | (inside["volume"] > 0)).to_numpy()
    lost[place[place >= 0]] = (inside["reports"] == 0).to_numpy()
    outage = find_outages(fine, traded, lost, progress.last_minute, progress.through)
    partial = np.bincount(grid.locate(fine.starts[outage]), minlength=count) > 0
    columns = [grid.times, np.where(np.isnan(opens), closes, opens), closes, volumes, partial]
    return pl.DataFrame(columns, schema=BAR_SCHEMA, orient="col").filter(~np.isnan(closes))


def _add_auctions(outside: pl.DataFrame, grid: Grid, closes: Floats, volumes: Floats) -> None:
    """Closing prints join the session's last bar, and the largest gives its close."""
    prints = outside.filter(pl.col("auction_price").is_not_null() | (pl.col("auction_volume") > 0))
    prints = prints.sort("auction_volume", "minute")
    times = prints["minute"].to_physical().to_numpy()
    owner = np.searchsorted(grid.ends, times, side="right") - 1
    timely = (owner >= 0) & grid.at_close[owner] & (times < grid.ends[owner] + AUCTION_DELAY)
    np.add.at(volumes, owner[timely], prints["auction_volume"].to_numpy()[timely])
    prices = _last_known(owner[timely], prints["auction_price"].to_numpy()[timely], len(closes))
    np.copyto(closes, prices, where=~np.isnan(prices))


def _last_known(owners: Ints, values: Floats, count: int) -> Floats:
    """For each owner, the last of its values that is not NaN."""
    known = np.flatnonzero(~np.isnan(values))
    last = np.full(count, -1)
    np.maximum.at(last, owners[known], known)
    return np.append(values, np.nan).take(last)
