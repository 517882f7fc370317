"""The tables that a fit can report, each declared once.

The store, the published file, the JSON, the cluster's messages and pandas' indexes all follow from
this. A new table also needs its `CREATE TABLE` in the newest folder of `storage/schema/`.
"""

from dataclasses import dataclass
from functools import cached_property

import polars as pl

from tickspill.core.trades import TIME

_TEXT, _NUMBER, _WHOLE = pl.String(), pl.Float64(), pl.Int64()
_ESTIMATE = "estimate std_error ci_low ci_high"


@dataclass(frozen=True)
class Column:
    """A column's name has one type and one meaning, in whichever table it is."""

    dtype: pl.DataType
    comment: str
    is_label: bool = False  # it says what a row is about, so it joins the index in pandas


@dataclass(frozen=True)
class Table:
    name: str
    comment: str
    columns: str  # their names in order, with blanks between
    is_curve: bool = False  # it has many rows, so the JSON of all fits leaves it out
    history: str | None = None  # the stored table that keeps its rows of earlier fits
    prefix: str = "latest_"

    @cached_property
    def schema(self) -> dict[str, pl.DataType]:
        return {name: COLUMNS[name].dtype for name in self.columns.split()}

    @property
    def stored(self) -> str:
        """Its name in the store and in the published file."""
        return self.prefix + self.name


COLUMNS = {
    "at_bound": Column(
        pl.Boolean(), "Whether the estimate lies on a constraint, where it has no Wald error"
    ),
    "band": Column(_TEXT, "The band of frequencies, as the bars that a swing lasts", is_label=True),
    "bar": Column(_TEXT, "The size of the bar that was forecast"),
    "baseline": Column(_TEXT, "The simple model beside which the forecast is scored"),
    "baseline_forecast": Column(_NUMBER, "The baseline's forecast of the next bar"),
    "baseline_loss": Column(_NUMBER, "The baseline's mean loss on the same outcomes"),
    "candidate": Column(_TEXT, "The alternative model", is_label=True),
    "ci_high": Column(_NUMBER, "The upper end of the 95% interval"),
    "ci_low": Column(_NUMBER, "The lower end of the 95% interval"),
    "covered": Column(_NUMBER, "The share of scored outcomes within their 95% interval"),
    "df": Column(_WHOLE, "Degrees of freedom"),
    "effect": Column(_NUMBER, "The curve's value, in logs"),
    "estimate": Column(_NUMBER, "The value"),
    "floor": Column(_NUMBER, "What is added to the forecast and its outcome before their logs"),
    "forecast": Column(_NUMBER, "The forecast of the next bar that will be scored"),
    "kind": Column(
        _TEXT,
        "The sort of link, such as lead (in news), price_lag (in seconds) or long_run",
        is_label=True,
    ),
    "lag": Column(_WHOLE, "Events since the shock", is_label=True),
    "lag_seconds": Column(
        _NUMBER, "How much later the receiver's price moves are than the source's", is_label=True
    ),
    "last_row": Column(
        _WHOLE, "The rolling window's last row, counted from 0 in the fit's window", is_label=True
    ),
    "loss": Column(_NUMBER, "The mean loss of the scored forecasts; smaller is better"),
    "made_after": Column(
        TIME, "The time of the last bar that was known when the forecast was made, in UTC"
    ),
    "mc_error": Column(_NUMBER, "The Monte Carlo standard error of the estimate"),
    "measure": Column(_TEXT, "share, to, from, net, total, net_pairwise or within", is_label=True),
    "name": Column(_TEXT, "What the row is of", is_label=True),
    "p_value": Column(
        _NUMBER, "The p-value of this row's test alone; for an estimate, two-sided against zero"
    ),
    "q_value": Column(
        _NUMBER, "The Benjamini-Hochberg adjusted p-value, across the fit's links of this kind"
    ),
    "quantile_999": Column(_NUMBER, "What the next bar exceeds with a chance of 0.1%"),
    "realised": Column(
        _NUMBER,
        "The bar's log return in percent, or a portfolio's change of value; null until it is known",
    ),
    "receiver": Column(_TEXT, "The symbol or series that is affected", is_label=True),
    "scored": Column(_WHOLE, "How many forecasts have been scored"),
    "second_of_day": Column(
        _NUMBER, "Seconds since midnight in the market's time zone", is_label=True
    ),
    "series": Column(
        _TEXT,
        "The symbol or series that the row is of; null if it is of the whole fit",
        is_label=True,
    ),
    "source": Column(_TEXT, "The symbol or series that has the effect", is_label=True),
    "statistic": Column(_NUMBER, "The test statistic"),
    "std_error": Column(_NUMBER, "The standard error"),
    "symbol": Column(_TEXT, "The security", is_label=True),
    "time": Column(TIME, "The bar's time, in UTC", is_label=True),
    "value_at_risk_95": Column(
        _NUMBER, "The loss, in the unit of realised, that had a 5% chance of being exceeded"
    ),
    "value_at_risk_99": Column(
        _NUMBER, "The loss, in the unit of realised, that had a 1% chance of being exceeded"
    ),
    "value_at_risk_999": Column(
        _NUMBER, "The loss, in the unit of realised, that had a 0.1% chance of being exceeded"
    ),
    "weights_hash": Column(
        _TEXT, "A digest of the portfolio's symbols and weights; null for a symbol"
    ),
}

_DECLARED = (
    Table(
        "parameters",
        "The parameters of each latest fit",
        f"name {_ESTIMATE} p_value at_bound mc_error",
    ),
    Table(
        "spillovers",
        "The links of each latest fit",
        f"kind source receiver {_ESTIMATE} p_value q_value",
        history="spillover_history",
    ),
    Table(
        "tests",
        "Joint tests and diagnostic tests of each latest fit",
        "name series statistic df p_value",
    ),
    Table(
        "connectedness",
        "Diebold-Yilmaz variance shares and their sums, in percent",
        f"measure source receiver {_ESTIMATE}",
        history="connectedness_history",
    ),
    Table(
        "band_connectedness",
        "The sums of connectedness in each band of frequencies",
        f"band measure source receiver {_ESTIMATE}",
    ),
    Table(
        "rolling_connectedness",
        "The sums of connectedness in each rolling window",
        f"last_row time measure source receiver {_ESTIMATE}",
        is_curve=True,
    ),
    Table(
        "forecasts",
        "Forecasts of the next bar or event. A symbol's value_at_risk and expected_shortfall are "
        "log returns in percent; loss, mean_loss and a portfolio's figures are percent of value",
        f"symbol name {_ESTIMATE}",
    ),
    Table(
        "forecast_scores",
        "How past forecasts have fared beside a baseline, and the one that waits for its bar",
        "symbol name bar weights_hash baseline scored loss baseline_loss covered "
        "made_after forecast baseline_forecast floor ci_low ci_high quantile_999",
    ),
    Table(
        "statistics",
        "Other figures: criteria, persistence, moments and cleaning counts",
        f"name series {_ESTIMATE}",
    ),
    Table(
        "information_flow",
        "The information flow of each bar in the latest fit's window",
        f"symbol time {_ESTIMATE}",
        is_curve=True,
        prefix="",
    ),
    Table(
        "diurnal_curves",
        "The time-of-day curves that were taken out before the fit",
        "series second_of_day effect",
        is_curve=True,
    ),
    Table(
        "impulse_responses",
        "How a shock to the source moves the receiver, event by event",
        f"source receiver lag {_ESTIMATE}",
        is_curve=True,
    ),
    Table(
        "lag_correlations",
        "The correlation of two prices' moves at each lag",
        f"source receiver lag_seconds {_ESTIMATE}",
        is_curve=True,
    ),
    Table(
        "forecast_record",
        "Past values at risk, each with the return that followed",
        "symbol bar weights_hash made_after time realised "
        "value_at_risk_95 value_at_risk_99 value_at_risk_999",
        is_curve=True,
    ),
    Table(
        "alternatives",
        "Other orders and baseline models, fitted to the same events",
        f"candidate name {_ESTIMATE}",
    ),
)
TABLES = {table.name: table for table in _DECLARED}
