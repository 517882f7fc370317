"""Short ways to make a metric family."""

from collections.abc import Iterable, Mapping

from prometheus_client import Metric

NAMESPACE = "tickspill"
Labels = Mapping[str, str]
# A value that is not known makes no series, since a zero would be taken for a measurement.
Values = float | None | Iterable[tuple[Labels, float | None]]


def gauge(name: str, documentation: str, values: Values) -> Metric:
    return _family("gauge", name, documentation, values)


def counter(name: str, documentation: str, values: Values) -> Metric:
    """`name` ends in `_total`."""
    return _family("counter", name, documentation, values)


def _family(kind: str, name: str, documentation: str, values: Values) -> Metric:
    name = f"{NAMESPACE}_{name}"
    family = Metric(name.removesuffix("_total"), documentation, kind)
    for labels, value in values if isinstance(values, Iterable) else [({}, values)]:
        if value is not None:
            family.add_sample(name, dict(labels), float(value))
    return family
