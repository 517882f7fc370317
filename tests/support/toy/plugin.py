"""A whole model in one module: a symbol's mean daily close."""

from dataclasses import dataclass

import numpy as np
from pydantic import Field

from tickspill.core.errors import FitRefusedError
from tickspill.core.options import Options
from tickspill.core.report import Report, table
from tickspill.core.trades import DAY
from tickspill.service.plugins.interface import Finding, Model
from tickspill.service.plugins.jobs import Fitted, Job, Source, job_or_refusal
from tickspill.service.plugins.watch import RaisesEvents
from tickspill.storage.db.frames import read_frame


class ToyOptions(Options):
    scale: float = Field(1.0, description="multiply the closes by this")


@dataclass(frozen=True)
class ToyJob(Job, RaisesEvents):
    symbol: str
    closes: np.ndarray

    def inputs(self):
        return [self.closes]

    def fit(self, state):
        mean = self.closes.mean()
        forecasts = table("forecasts", symbol=[self.symbol], name=["close"], estimate=[mean])
        report = Report(
            True, len(self.closes), 0.0, state is not None, (), {"forecasts": forecasts}
        )
        return Fitted(
            report, 0, len(self.closes) * DAY, {"mean": np.array(mean)}, lambda: f"{mean:g}"
        )

    def events(self, fitted, watch):
        times = np.arange(1, len(self.closes) + 1) * DAY
        for row in range(watch.first_to_judge(times, "1d"), len(times)):
            if (close := self.closes[row]) > 1000:
                yield watch.event("burst", times[row], self.symbol, close, 1000, "A high close.")


class ToySource(Source):
    def _read(self, targets, watermark):
        return [job_or_refusal(self._job, one.symbols[0], one.options.scale) for one in targets]

    def _job(self, symbol, scale):
        if symbol == "BUG":
            raise ZeroDivisionError
        with self._store.reading() as cursor:
            sql = "SELECT close FROM daily_bars WHERE symbol = ? ORDER BY date"
            closes = read_frame(cursor, sql, [symbol])["close"].to_numpy()
        if not len(closes):
            raise FitRefusedError("it has no bars")
        return ToyJob(symbol, scale * closes)


class Toy(Model):
    name, noun, title = "toy", "plaything", "Mean closes"
    summary = "average a symbol's daily closes"
    options, source = ToyOptions, "plugin:ToySource"
    metric_help = {"toy_closes": "Closes in the mean."}  # noqa: RUF012

    def findings(self, fit):
        return [Finding(f"The mean close is {fit.row('forecasts')['estimate']:g}.")]

    def metrics(self, fit):
        yield "toy_closes", {}, fit.about["observations"]


MODEL = Toy()
