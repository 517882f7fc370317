"""Activity forecasts out of sample, beside HAR, LightGBM and the time of day; and their cost.

    python -m benchmarks.activity [accuracy] [alone] [lightgbm] [curve] [speed] [--period tuning]

Every setting was chosen on the "tuning" period. The published figures are of the later one.
"""

import argparse
import io
import time
from collections.abc import Iterator
from contextlib import redirect_stdout
from dataclasses import dataclass, fields, replace
from functools import cache
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import polars as pl

from tests.support.shared import SHARED
from tickspill.core.activity import TARGETS
from tickspill.core.activity.bars import Bars
from tickspill.core.activity.forecast import Forecasts, forecast_activity
from tickspill.core.arrays import Floats, Ints
from tickspill.core.bars.size import DAILY
from tickspill.core.report import table
from tickspill.service.access.store_owner import StoreOwner
from tickspill.service.cli.main import main as tickspill
from tickspill.service.config.sections import Config
from tickspill.service.models.activity.job import ActivityJob
from tickspill.service.models.activity.plugin import ActivityOptions
from tickspill.service.plugins.jobs import Target
from tickspill.storage.db.store import Store

PERIODS = {
    "tuning": {"coins": ("2021-04-26", "2021-05-06"), "stocks": ("2014-01-01", "2017-01-01")},
    "reported": {"coins": ("2021-05-06", "2021-05-21"), "stocks": ("2017-01-01", "2022-01-01")},
}
REFITS = {"1m": 240, "5m": 96, "15m": 24, "1h": 12, DAILY: 20}  # bars between fits
CURVE = 26
PARTS = ["accuracy", "alone", "lightgbm", "curve", "speed"]
ARRAYS = [field.name for field in fields(Forecasts) if field.name != "thin"]


@dataclass(frozen=True)
class Market:
    bars: Bars

    @property
    def actual(self) -> Floats:
        """(T, targets, K)."""
        return np.stack([self.bars.volumes, *self.bars.details[:1]], axis=1).astype(float)

    def stretches(self, period: str, refit: int = 0) -> Iterator[tuple[int, int, int]]:
        """For each fit, its window's first row, and the rows [start, stop) that it forecasts."""
        bar = self.bars.bar
        kind, window = ("stocks", 755) if bar == DAILY else ("coins", 2000)
        dates = np.array(PERIODS[period][kind], "datetime64[ns]").astype(np.int64)
        (first, last), refit = np.searchsorted(self.bars.times, dates), refit or REFITS[bar]
        for start in range(first, last, refit):
            yield max(start - window, 0), start, min(start + refit, last)

    def replay(self, period: str) -> tuple[Ints, Forecasts]:
        """The rows that are one bar ahead of each origin, and the forecasts."""
        rows, parts = [], []
        for first, start, stop in self.stretches(period):
            parts.append(forecast_activity(self.bars.between(first, stop - 1), start - first))
            rows += range(start, stop)
        joined = (np.concatenate([getattr(part, name) for part in parts]) for name in ARRAYS)
        return np.array(rows), Forecasts(*joined, parts[-1].thin)


@cache
def stored(daily: bool) -> TemporaryDirectory:
    """A data directory with the stocks' daily bars, or the coins' minutes."""
    folder = TemporaryDirectory()
    file = "daily/sp500_2011_2021.parquet" if daily else "minute/binance_2021.parquet"
    flags = ["--calendar", "XNYS"] if daily else ["--calendar", "24/7", "--bar", "1m"]
    with redirect_stdout(io.StringIO()):
        tickspill(
            ["--data-dir", folder.name, "import", "bars", str(SHARED / "data" / file), *flags]
        )
    return folder


@cache
def market(bar: str, horizon: int = 1) -> Market:
    """All the bars, read as the service reads them."""
    target = Target("activity", "all", (), ActivityOptions(bar=bar, window=0, horizon=horizon))
    with Store(Path(stored(bar == DAILY).name)) as store:
        return Market(StoreOwner(store, Config()).prepare(target).bars)


def log_errors(forecast: Floats, actual: Floats, floor: Floats) -> Floats:
    return np.asarray(np.log((actual + floor) / (forecast + floor)) ** 2)


def own_terms(logs: Floats, daily: bool) -> Floats:
    """(T, K, 4): the last value and three means, of logs whose gaps are filled."""
    frame = pl.DataFrame(logs).fill_nan(None).fill_null(strategy="forward")
    spans = (1, 5, 22, 66) if daily else (1, 4, 16, 96)
    means = [frame.select(pl.all().rolling_mean(span, min_samples=1)) for span in spans]
    return np.stack([one.to_numpy() for one in means], axis=-1)


def plain_har(data: Market, period: str, target: int, floors: Floats) -> Floats:
    """HAR written plainly, with the same windows and floors and none of the product's code."""
    parts, done = [], 0
    for first, start, stop in data.stretches(period):
        logs = np.log(data.actual[first:stop, target] + floors[done])
        terms = own_terms(logs, data.bars.bar == DAILY)[:-1]
        terms = np.concatenate([terms, np.ones_like(terms[..., :1])], axis=-1).swapaxes(0, 1)
        known = start - first - 1
        x, y = terms[:, :known], logs[1 : known + 1].T[..., None]
        usable = np.isfinite(x.sum(axis=-1, keepdims=True) + y)
        x, y = np.where(usable, x, 0), np.where(usable, y, 0)
        slopes = np.linalg.pinv(x.swapaxes(1, 2) @ x) @ (x.swapaxes(1, 2) @ y)
        parts.append(np.exp(terms[:, known:] @ slopes)[..., 0].T - floors[done])
        done += stop - start
    return np.concatenate(parts)


def accuracy(period: str, sizes: list[str]) -> None:
    print(
        "| Bars | Target | Forecasts | Of HAR's error | Median symbol's | Symbols won "
        "| Covered | Above 99.9% | Realised / mean | Built-in HAR |\n|---|---|" + "--:|" * 8
    )
    for data in map(market, sizes):
        rows, made = data.replay(period)
        for target, actual in enumerate(data.actual[rows].swapaxes(0, 1)):
            own = Forecasts(*(getattr(made, name)[:, 0, target] for name in ARRAYS), made.thin)
            har = plain_har(data, period, target, own.floor)
            seen = np.isfinite(actual + own.median + har)
            ours, plain, built_in = (
                np.where(seen, log_errors(one, actual, own.floor), 0).sum(axis=0)[seen.any(axis=0)]
                for one in (own.median, har, own.baseline)
            )
            covered = ((own.low <= actual) & (actual <= own.high))[seen].mean()
            print(
                f"| {data.bars.bar} | {TARGETS[target]} | {seen.sum():,} "
                f"| {ours.sum() / plain.sum():.3f} | {np.median(ours / plain):.3f} "
                f"| {np.sum(ours < plain)} of {len(ours)} | {covered:.3f} "
                f"| {(actual > own.extreme)[seen].mean():.2%} "
                f"| {np.mean((actual + own.floor)[seen] / (own.mean + own.floor)[seen]):.3f} "
                f"| {built_in.sum() / plain.sum():.3f} |",
                flush=True,
            )


def alone(period: str) -> None:
    """Each coin at 15 minutes, with no pool and no market."""
    bars, found = market("15m").bars, []
    for k in range(len(bars.symbols)):
        volumes, returns, *details = (
            own[:, [k]] for own in (bars.volumes, bars.returns, *bars.details)
        )
        data = Market(replace(bars, volumes=volumes, returns=returns, details=tuple(details)))
        rows, made = data.replay(period)
        actual = data.actual[rows, None]
        errors = [log_errors(one, actual, made.floor) for one in (made.median, made.baseline)]
        found.append(
            np.nanmean([*errors, (made.low <= actual) & (actual <= made.high)], axis=(1, 2, 4))
        )
    for name, (ours, har, covered) in zip(TARGETS, np.transpose(found), strict=True):
        print(
            f"Alone, {name}: {ours.sum() / har.sum():.3f} of HAR's error, "
            f"{np.sum(ours < har)} of {len(ours)} won, {covered.mean():.3f} covered"
        )


def lightgbm(period: str, sizes: list[str]) -> None:
    """One untuned model for all symbols on like terms, refitted a sixth as often as ours."""
    import lightgbm

    print("| Bars | Target | Activity | LightGBM |\n|---|---|--:|--:|")
    for data in map(market, sizes):
        (rows, made), bars, actual = data.replay(period), data.bars, data.actual
        refit = REFITS[data.bars.bar] * 6
        parts = []
        for first, start, stop in data.stretches(period, refit):
            own, known = bars.between(first, stop), start - first - 1
            levels = [own.volumes, *(own.details or [own.returns**2])]
            floors = [0.02 * np.nanmedian(np.where(v > 0, v, np.nan)[:known], 0) for v in levels]
            logs = np.log(np.array(levels) + np.array(floors)[:, None])
            centres = np.nanmean(logs[:, :known], axis=1, keepdims=True)
            logs -= centres
            trends = own_terms(np.nan_to_num(own.returns), own.bar == DAILY)[..., :3]
            sizes_of_moves = np.sqrt(own_terms(own.returns**2, own.bar == DAILY)[..., 2:3]) + 1e-9
            means = [own_terms(one, own.bar == DAILY) for one in logs[:2]]
            terms = np.dstack([*means, *logs[2:], trends / sizes_of_moves])[:-1]
            means_of_all = np.ma.masked_invalid(terms).mean(axis=1).filled(np.nan)
            shared = np.hstack([means_of_all, own.clock[1 : len(terms) + 1]])
            terms = np.dstack([terms, np.repeat(shared[:, None], terms.shape[1], axis=1)])
            found = []
            for target in range(actual.shape[1]):
                y = logs[target, 1 : known + 1]
                train = lightgbm.Dataset(terms[:known][np.isfinite(y)], y[np.isfinite(y)])
                settings = {"verbose": -1, "num_threads": 1, "seed": 0}
                later = terms[known:].reshape(-1, terms.shape[-1])
                guess = lightgbm.train(settings, train).predict(later).reshape(stop - start, -1)
                found.append(np.exp(guess + centres[target]) - floors[target])
            parts.append(np.stack(found, axis=1))
        for target, trees in enumerate(np.maximum(np.concatenate(parts), 0).swapaxes(0, 1)):
            ours, floor = made.median[:, 0, target], made.floor[:, 0, target]
            rivals = ours, trees, plain_har(data, period, target, floor)
            errors = np.array([log_errors(one, actual[rows, target], floor) for one in rivals])
            sums = errors[:, np.isfinite(errors).all(axis=0)].sum(axis=1)
            shares = " | ".join(f"{own / sums[2]:.3f}" for own in sums[:2])
            print(f"| {data.bars.bar} | {TARGETS[target]} | {shares} |", flush=True)


def curve(period: str) -> None:
    """Against each time of day's mean over 20 days: by level, and as shares of the total."""
    data, day = market("15m", CURVE), 96
    rows, made = data.replay(period)
    whole = rows + CURVE <= len(data.bars.times)
    ahead = rows[whole, None] + np.arange(CURVE)
    volumes = np.vstack([data.bars.volumes, np.full((1, data.bars.volumes.shape[1]), np.nan)])
    earlier = np.maximum(ahead[..., None] - day * np.arange(1, 21), -1)
    actual, floor = volumes[ahead], made.floor[whole, :, 0]
    usual = np.nanmean(volumes[earlier], axis=2)
    typical = np.exp(np.nanmean(np.log(volumes[earlier] + floor[:, :, None]), axis=2)) - floor
    ours = log_errors(made.median[whole, :, 0], actual, floor)
    print("| Bars ahead | Of the mean curve's error | Of HAR's | Covered |\n|---|--:|--:|--:|")
    rivals = [log_errors(one, actual, floor) for one in (typical, made.baseline[whole, :, 0])]
    covered = (made.low[whole, :, 0] <= actual) & (actual <= made.high[whole, :, 0])
    for name, steps in (("1", [0]), ("4", [3]), ("13", [12]), ("26", [25]), ("All", slice(None))):
        shares = (np.nansum(ours[:, steps]) / np.nansum(one[:, steps]) for one in rivals)
        rate = covered[:, steps][np.isfinite(actual[:, steps])].mean()
        print(f"| {name} | {' | '.join(f'{share:.3f}' for share in shares)} | {rate:.3f} |")
    schedules = {
        "activity": made.mean[whole, :, 0],
        "mean curve": usual,
        "even": np.ones_like(usual),
    }
    truth = actual / actual.sum(axis=1, keepdims=True)
    for name, own in schedules.items():
        misplaced = np.abs(own / own.sum(axis=1, keepdims=True) - truth).sum(axis=1) / 2
        print(f"Share of a schedule in the wrong bars, {name}: {np.nanmean(misplaced):.2%}")


def speed() -> None:
    """A worker's whole job, from nothing: the coins repeated with noise, and with their outages."""
    random = np.random.default_rng(0)
    noise = random.lognormal(0, 0.2, (2000, 2000))

    def wide(values: Floats) -> Floats:
        return (np.tile(values, 100) * noise).astype(np.float32, order="F")

    for name, horizon, details in (
        ("both targets", 1, 5),
        ("volume alone", 1, 0),
        ("both", CURVE, 5),
    ):
        bars = market("15m", horizon).bars.between(800, 2800)
        bars = replace(
            bars,
            symbols=tuple(f"S{number}" for number in range(2000)),
            volumes=wide(bars.volumes),
            returns=wide(bars.returns),
            details=tuple(map(wide, bars.details[:details])),
        )
        before = ActivityJob(bars.between(0, 1999), 0, table("forecast_scores"), True).run(None)
        job = ActivityJob(bars, 0, before.report.tables["forecast_scores"], True)
        seconds = []
        for _ in range(5):
            start = time.process_time()
            job.run(None)
            seconds.append(time.process_time() - start)
        print(f"2,000 symbols by 2,000 bars, {name}, horizon {horizon}: {np.median(seconds):.2f} s")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=PARTS)
    parser.add_argument("--period", choices=PERIODS, default="reported")
    parser.add_argument("--bars", nargs="+", choices=REFITS, default=list(REFITS))
    args = parser.parse_args()
    if "accuracy" in args.parts:
        accuracy(args.period, args.bars)
    if "alone" in args.parts:
        alone(args.period)
    if "lightgbm" in args.parts:
        lightgbm(args.period, args.bars)
    if "curve" in args.parts:
        curve(args.period)
    if "speed" in args.parts:
        speed()


if __name__ == "__main__":
    main()
