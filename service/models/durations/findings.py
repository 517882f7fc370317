"""What a symbol's fit found, in plain sentences."""

from collections.abc import Iterator

from tickspill.service.plugins.interface import Finding
from tickspill.service.presentation import scores
from tickspill.service.presentation.findings import (
    adjusted_p,
    evidence,
    is_significant,
    link_name,
    memory,
    significant_links,
)
from tickspill.storage.published.reader import PublishedFit

_TRUSTED_PERSISTENCE = 0.995  # from here up, an older fit has a long run, but warns against it

# For each link: what is said of a positive effect, of a negative one, and of neither.
_DURATION_LINKS = {
    ("lagged", "duration"): (
        "After a longer wait, the next price move tends to be larger.",
        "After a longer wait, the next price move tends to be smaller.",
        "The last wait has no significant effect on the size of the next move.",
    ),
    ("lagged", "magnitude"): (
        "After a larger price move, the next wait tends to be longer.",
        "After a larger price move, the next wait tends to be shorter.",
        "The size of the last move has no significant effect on the next wait.",
    ),
}
_LONG_RUN = {
    "duration": ("a longer wait", "larger moves", "smaller moves"),
    "magnitude": ("a larger move", "longer waits", "shorter waits"),
}


def findings(fit: PublishedFit) -> list[Finding]:
    return [
        *_duration_links(fit),
        *_same_event(fit),
        *_long_run(fit),
        *memory(fit, "event"),
        *scores.findings(fit),
    ]


def _duration_links(fit: PublishedFit) -> Iterator[Finding]:
    for (kind, source), (positive, negative, neither) in _DURATION_LINKS.items():
        link = fit.row("spillovers", kind=kind, source=source)
        if link is None:
            continue
        if adjusted_p(link) is None:
            yield Finding(f"The link {link_name(link)} could not be tested.", evidence(link))
        elif is_significant(link):
            yield Finding(positive if link["estimate"] > 0 else negative, evidence(link), True)
        else:
            yield Finding(neither, evidence(link), False)


def _same_event(fit: PublishedFit) -> Iterator[Finding]:
    """A description, and no finding: a random walk goes further in a longer time."""
    link = fit.row("spillovers", kind="contemporaneous")
    if link is None:
        return
    if not is_significant(link):
        sentence = "A wait and the move that ends it are not significantly correlated."
    elif link["estimate"] > 0:
        sentence = "An unusually long wait tends to end in a larger move, as on any random walk."
    else:
        sentence = "An unusually long wait tends to end in a smaller move, as a bounce can make it."
    yield Finding(sentence, evidence(link))


def _long_run(fit: PublishedFit) -> Iterator[Finding]:
    """The sum over later events often has the opposite sign to the effect on the next one."""
    persistence = fit.row("statistics", name="persistence", series=None)
    if persistence is None or (persistence["estimate"] or 0) >= _TRUSTED_PERSISTENCE:
        return
    for link in significant_links(fit, "long_run"):
        cause, more, less = _LONG_RUN[link["source"]]
        effect = more if link["estimate"] > 0 else less
        yield Finding(f"In the long run, {cause} is followed by {effect}.", evidence(link), True)
