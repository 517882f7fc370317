"""Metrics of each symbol and group, within a bound on the number of series.

There are tens of thousands of these, and a scrape shares the interpreter with ingestion. So they
are written straight to the text format, which is several times faster than prometheus_client.
"""

from collections.abc import Iterator, Sequence
from functools import lru_cache

from tickspill.service.health import TargetHealth
from tickspill.service.metrics.families import NAMESPACE
from tickspill.service.plugins.interface import Sample, estimate_help, estimate_samples
from tickspill.service.plugins.loader import models, rank_of
from tickspill.service.presentation import scores
from tickspill.storage.published.reader import PublishedFit

TABLES = ("spillovers", "connectedness", "tests", "statistics", "forecasts", scores.TABLE)

# Older stores may hold a venue with control characters. They become text such as \x1b.
_ESCAPES = str.maketrans(
    {chr(code): f"\\\\x{code:02x}" for code in (*range(0x20), *range(0x7F, 0xA0))}
    | {"\\": r"\\", '"': r"\"", "\n": r"\n"}
)
_HELP = {
    "omitted_series": "Series of targets left out to stay within the bound.",
    "last_fit_timestamp_seconds": "When the last good fit finished.",
    "fit_consecutive_failures": "Attempts in a row that failed, timed out or did not converge.",
    "fit_overdue_seconds": "How long changed data has waited past the target's refit interval.",
    "fit_stale_seconds": "Market time by which stale estimates are behind their data, or else 0.",
    "fit_window_end_timestamp_seconds": "The end of the data in the last good fit.",
    "fit_observations": "Bars or events in the last good fit.",
    "fit_warnings": "Warnings of the last good fit.",
    "spillover_q_value": "The spillover's p-value, adjusted for the other links of its kind.",
    "test_p_value": "P-value of a joint test whose null hypothesis is no spillover.",
} | estimate_help(
    spillover="Effect of the source on the receiver; for kind contemporaneous, a correlation",
    connectedness="Diebold-Yilmaz connectedness, in percent",
    persistence="Largest absolute eigenvalue of the dynamics",
    forecast="Forecast for the next bar or event",
)


def target_metrics(
    targets: Sequence[TargetHealth], fits: Sequence[PublishedFit], max_series: int
) -> bytes:
    """Health comes before estimates, and troubled targets first, so that alerts outlast the bound.

    A target's estimates are all in or all out. They go by model and then by name, so the
    same ones are left out at each scrape.
    """
    published = {fit.key: fit for fit in fits}
    ordered = sorted(targets, key=lambda target: (rank_of(target.model), target.target))
    owned = [(target, published.get((target.model, target.target))) for target in ordered]
    worst_first = sorted(owned, key=lambda pair: _trouble(pair[0]), reverse=True)
    blocks = [(target, _health(target, fit)) for target, fit in worst_first]
    blocks += [(target, _estimates(fit)) for target, fit in owned if fit]

    helps = _HELP | scores.METRIC_HELP
    helps |= {k: text for model in models().values() for k, text in model.metric_help.items()}
    lines: dict[str, list[str]] = {name: [] for name in helps}
    room, omitted = max_series, 0
    for target, samples in blocks:
        known = [sample for sample in samples if sample[2] is not None]
        if len(known) > room:
            omitted += len(known)
            continue
        room -= len(known)
        whose = _labels(("model", target.model), ("target", target.target))[1:]
        for name, labels, value in known:
            lines[name].append(f"{NAMESPACE}_{name}{{{whose}{_labels(*labels.items())}}} {value}\n")
    lines["omitted_series"].append(f"{NAMESPACE}_omitted_series {omitted}\n")
    return "".join(
        f"# HELP {NAMESPACE}_{name} {text}\n# TYPE {NAMESPACE}_{name} gauge\n{''.join(lines[name])}"
        for name, text in helps.items()
    ).encode()


@lru_cache(maxsize=2**14)
def _labels(*labels: tuple[str, str | None]) -> str:
    """Each label follows a comma. One without a value is left out, as Prometheus would do."""
    return "".join(f',{name}="{value.translate(_ESCAPES)}"' for name, value in labels if value)


def _trouble(target: TargetHealth) -> tuple[float, ...]:
    return target.failures, target.stale_seconds, target.overdue_seconds


def _health(target: TargetHealth, fit: PublishedFit | None) -> Iterator[Sample]:
    # A target's new owner has its estimates before it has made a fit of its own.
    finished = fit.about["finished_at"].timestamp() if fit else target.last_success_at
    yield "last_fit_timestamp_seconds", {}, finished
    yield "fit_consecutive_failures", {}, target.failures
    yield "fit_overdue_seconds", {}, target.overdue_seconds
    yield "fit_stale_seconds", {}, target.stale_seconds


def _estimates(fit: PublishedFit) -> Iterator[Sample]:
    yield "fit_window_end_timestamp_seconds", {}, fit.about["window_end"].timestamp()
    yield "fit_observations", {}, fit.about["observations"]
    yield "fit_warnings", {}, len(fit.about["warnings"])
    for row in models()[fit.model].metric_links(fit):
        link = {name: row[name] for name in ("kind", "source", "receiver")}
        yield from estimate_samples("spillover", row, **link)
        yield "spillover_q_value", link, row["q_value"]
    for row in fit.rows("connectedness"):
        if row["measure"] not in ("share", "net_pairwise"):
            symbol = row["source"] or row["receiver"]
            yield from estimate_samples("connectedness", row, measure=row["measure"], symbol=symbol)
    for row in fit.rows("statistics", name="persistence", series=None):
        yield from estimate_samples("persistence", row)
    yield from scores.metrics(fit)
    for row in models()[fit.model].metric_forecasts(fit):
        yield from estimate_samples("forecast", row, symbol=row["symbol"], name=row["name"])
    for row in fit.rows("tests", series=None):
        yield "test_p_value", {"test": row["name"]}, row["p_value"]
    yield from models()[fit.model].metrics(fit)
