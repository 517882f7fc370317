"""Risk forecasts inside the fit of another model of bars, whose own values at risk they replace."""

from dataclasses import replace

import polars as pl

from tickspill.core.errors import FitRefusedError
from tickspill.core.report import WarmState
from tickspill.core.risk.result import forecast_sections
from tickspill.core.text import printable
from tickspill.service.models.risk.job import RiskJob
from tickspill.service.plugins.jobs import Fitted

_PREFIX = "risk_"  # of our arrays in the shared warm state
_NAME = pl.col("name")


def as_implied(forecasts: pl.DataFrame) -> pl.DataFrame:
    """A model's own forecasts, with `value_at_risk_*` renamed `implied_value_at_risk_*`."""
    return forecasts.with_columns(_NAME.str.replace("^value_at_risk_", "implied_value_at_risk_"))


def with_risk(fitted: Fitted, job: RiskJob, state: WarmState | None) -> Fitted:
    """Add our forecasts and their record to a fit whose forecasts are `as_implied`.

    Readers count on a `value_at_risk_*` row for each symbol. Where we cannot forecast, those rows
    repeat the implied figures, with a warning.
    """
    start = {k.removeprefix(_PREFIX): v for k, v in (state or {}).items() if k.startswith(_PREFIX)}
    try:
        result, report = job.forecast(start)
        if not result.converged:
            raise FitRefusedError(result.warnings[-1])
    except FitRefusedError as error:
        implied = fitted.report.tables["forecasts"].filter(_NAME.str.starts_with("implied_"))
        repeated = implied.with_columns(_NAME.str.strip_prefix("implied_"))
        added, sections, kept = {"forecasts": repeated}, [], {}
        added |= {"forecast_record": job.record, "forecast_scores": job.scores}
        warnings: tuple[str, ...] = (
            "The values at risk are only the implied ones, which are exceeded more often than they "
            f"say, because {error}",
        )
    else:
        # Readers take a fit's parameters to be its own model's.
        added = {name: rows for name, rows in report.tables.items() if name != "parameters"}
        warnings, sections = report.warnings, list(forecast_sections(result, report))
        kept = {_PREFIX + key: array for key, array in result.warm_state().items()}
    tables = dict(fitted.report.tables)
    for name, rows in added.items():
        tables[name] = pl.concat([tables[name], rows]) if name in tables else rows
    notes = "\n".join(f"Warning: {printable(warning)}" for warning in warnings)
    return replace(
        fitted,
        report=replace(fitted.report, tables=tables, warnings=(*fitted.report.warnings, *warnings)),
        state={**fitted.state, **kept},
        write_summary=lambda: "\n\n".join(filter(None, [fitted.summary, *sections, notes])),
    )
