"""One symbol's orders, and the fit that a worker makes of them."""

from collections.abc import Mapping
from dataclasses import dataclass

from tickspill.core.errors import FitRefusedError
from tickspill.core.events import DROPPED, Records, fates_between, too_few
from tickspill.core.impact.fit import NO_SIDES, fit_orders
from tickspill.core.impact.orders import OrderRules
from tickspill.core.impact.sample import fewest_orders
from tickspill.core.impact.settling import FEWEST_LAGS
from tickspill.core.report import WarmState
from tickspill.service.models.event_cache import EventCache
from tickspill.service.models.event_source import EventSource
from tickspill.service.models.impact.plugin import ImpactOptions
from tickspill.service.plugins.jobs import Fitted, Job, Target


@dataclass(frozen=True)
class ImpactJob(Job):
    orders: Records
    lags: int | None
    counts: Mapping[str, int]
    warnings: tuple[str, ...]

    def inputs(self) -> list[object]:
        return [self.orders]

    def fit(self, state: WarmState | None) -> Fitted:
        result = fit_orders(self.orders, self.lags, self.counts, self.warnings)
        first, last = self.orders["time"][self.orders["side"] != 0][[0, -1]]
        return self.fitted(result, result.report(), first, last)


class ImpactSource(EventSource[ImpactOptions]):
    def _events_of(self, target: Target[ImpactOptions], calendar: str) -> tuple[OrderRules, int]:
        return OrderRules(clean=target.options.cleaning == "standard"), target.options.window

    def _make_job(self, options: ImpactOptions, cache: EventCache, notes: tuple[str, ...]) -> Job:
        lags, (records, ends) = options.lags, cache.window()
        orders, fates = records[-cache.size :], fates_between(ends)
        if len(orders) and not orders["side"].any():
            # With no count in it, this is recorded once and not again at every new trade.
            raise FitRefusedError(
                f"{NO_SIDES}. None of its latest trades has one: their source gives none, or "
                "they were stored before tickspill kept sides. docs/impact.md lists the sources"
            )
        if len(orders) < (least := fewest_orders(lags or FEWEST_LAGS)):
            raise FitRefusedError(too_few("orders", len(orders), least, fates, cache.calendar))
        counts = {
            "trades": sum(fates.values()),
            **{f"dropped_{rule}": fates[rule] for rule in DROPPED},
            "dropped_no_side": int(ends["no_side"][1] - ends["no_side"][0]),
        }
        return ImpactJob(orders, lags, counts, notes, subject=cache.symbol)
