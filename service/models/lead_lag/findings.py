"""What a fit's lags say, in plain sentences."""

from tickspill.core.lead_lag.wording import is_found, verdict
from tickspill.service.plugins.interface import Finding
from tickspill.storage.published.reader import PublishedFit, Row


def pairs_of(fit: PublishedFit) -> list[tuple[Row, Row]]:
    """Each pair's lag and its correlation there, the surest lead first."""
    correlations = {
        (row["source"], row["receiver"]): row
        for row in fit.rows("spillovers", kind="price_correlation")
    }
    lags = sorted(fit.rows("spillovers", kind="price_lag"), key=lambda row: row["q_value"])
    return [(lag, correlations[lag["source"], lag["receiver"]]) for lag in lags]


def findings(fit: PublishedFit) -> list[Finding]:
    one_venue = bool(fit.rows("statistics", name="shared_venue"))
    return [Finding(*verdict(lag, peak, one_venue), is_found(lag)) for lag, peak in pairs_of(fit)]
