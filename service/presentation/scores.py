"""What a fit says of its forecasts' running score: as sentences, and as gauges."""

from collections.abc import Iterator

from tickspill.core.scoring import RULES, Total, totals
from tickspill.service.plugins.interface import Finding, Sample
from tickspill.service.presentation.formatting import counted
from tickspill.storage.published.reader import PublishedFit

TABLE = "forecast_scores"
_FEWEST = 20  # forecasts of each symbol, before the score gets a sentence
METRIC_HELP = {
    "forecast_loss_ratio": "Loss of past forecasts over that of their baseline; under 1 is better.",
    "forecast_scored": "Past forecasts in that ratio.",
}


def totals_of(fit: PublishedFit) -> list[Total]:
    return totals([row for row in fit.tables.get(TABLE, ()) if row["made_after"] is not None])


def findings(fit: PublishedFit) -> Iterator[Finding]:
    """They describe the record and test nothing, so none is marked significant."""
    for total in totals_of(fit):
        if total.scored < _FEWEST * total.symbols:
            continue
        rule, size = RULES[total.name], abs(total.ratio - 1)
        evidence = [f"{rule.loss_name} of {counted(total.scored, 'forecast')}"]
        if total.symbols > 1:
            evidence.append(f"less for {total.wins:,} of {total.symbols:,}")
        if total.covered is not None:
            evidence.append(f"the 95% intervals held {total.covered:.1%}")
        yield Finding(
            f"So far, forecasts of {rule.subject} have had {size:.1%} "
            f"{'less' if total.ratio < 1 else 'more'} error than {rule.baseline}'s.",
            "; ".join(evidence),
        )


def metrics(fit: PublishedFit) -> Iterator[Sample]:
    for total in totals_of(fit):
        labels = {"name": total.name, "baseline": RULES[total.name].baseline}
        yield "forecast_loss_ratio", labels, total.ratio
        yield "forecast_scored", labels, total.scored
