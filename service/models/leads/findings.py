"""What a fit's leads say, as sentences and as charts. They name only a few of the symbols."""

from collections import Counter
from collections.abc import Collection, Iterator

from tickspill.service.charts.shapes import Whisker, whiskers
from tickspill.service.plugins.interface import Finding
from tickspill.service.presentation.findings import evidence, is_significant, link_name, test_result
from tickspill.service.presentation.formatting import counted, interval, listed, number
from tickspill.storage.published.reader import PublishedFit, Row

_MOST_SENTENCES = 4
WIDEST_MATRIX = 40
_MOST_NODES = 14
_MOST_ARROWS = 20
_MOST_ROWS = 10


def ranked_leads(fit: PublishedFit) -> list[Row]:
    """The surest first: a large but loose estimate says little."""
    leads = fit.rows("spillovers", kind="lead")
    return sorted(
        leads, key=lambda link: (link["q_value"], -abs(link["estimate"] / link["std_error"]))
    )


def found_leads(fit: PublishedFit) -> list[Row]:
    return list(filter(is_significant, ranked_leads(fit)))


def figure(fit: PublishedFit, name: str) -> float:
    """One of the leads' statistics, or zero if the fit has no leads."""
    row = fit.row("statistics", name=name, series=None)
    return float(row["estimate"]) if row else 0.0


def has_market(fit: PublishedFit) -> bool:
    return figure(fit, "market_symbols") > 0


def lead_findings(fit: PublishedFit) -> Iterator[Finding]:
    leads, tested = ranked_leads(fit), int(figure(fit, "links_tested"))
    if not leads:
        yield Finding("This fit has no leads.", "see its warnings, or refit it if it is old")
        return
    links = list(filter(is_significant, leads))
    found, placebo = int(figure(fit, "links_found")), int(figure(fit, "placebo_links_found"))
    basis = (
        f"market of {counted(int(figure(fit, 'market_symbols')), 'symbol')}"
        if has_market(fit)
        else "no market"
    )
    missed = f"a lead under {figure(fit, 'detectable_lead'):.2g} could well have been missed"
    if not links:
        nearest = f"smallest {test_result('q', leads[0]['q_value'])}"
        yield Finding(
            f"No symbol is found to lead another, though {missed}.",
            f"{counted(tested, 'link')} tested, {nearest}; {basis}",
            False,
        )
        yield from _reversible(fit, found)
        return
    yield from _strongest(fit, links, found)
    yield from _reversible(fit, found)
    if placebo:
        yield Finding(
            f"Be wary: with the symbols shifted apart in time, {counted(placebo, 'link')} "
            f"{'is' if placebo == 1 else 'are'} found too.",
            f"against {found:,} of {tested:,} in the real data; {basis}; {missed}",
        )
    else:
        yield Finding(
            f"{found:,} of {counted(tested, 'link')} {'is' if found == 1 else 'are'} found. With "
            "the symbols shifted apart in time, none is.",
            f"{basis}; {missed}",
        )


def _reversible(fit: PublishedFit, found: int) -> Iterator[Finding]:
    if (count := int(figure(fit, "links_predictive")) - found) > 0:
        yield Finding(
            f"{counted(count, 'other link' if found else 'link')} would pass as a forecast, but "
            "not as a lead: shared news can give the same.",
            "each looks the same with time reversed, or shows a year apart too",
            False,
        )


def _strongest(fit: PublishedFit, links: list[Row], found: int) -> Iterator[Finding]:
    differences = {link_name(row): row for row in fit.rows("spillovers", kind="lead_difference")}
    for link in links[:_MOST_SENTENCES]:
        source, receiver, detail = link["source"], link["receiver"], evidence(link)
        if difference := differences.get(link_name(link)):
            net = number(difference["estimate"], signed=True)
            detail += f"; net lead {net} ({interval(difference)})"
        if link["estimate"] < 0:
            sentence = f"More news in {source} is followed by less in {receiver} a bar later."
        else:
            sentence = f"{source} leads {receiver}: its news spills over a bar later."
        yield Finding(sentence, detail, True)
    if more := found - len(links[:_MOST_SENTENCES]):
        names = [link_name(link) for link in links[_MOST_SENTENCES:]]
        yield Finding(f"{counted(more, 'weaker link')} also passed the tests.", listed(names), True)


def headline(fit: PublishedFit) -> str:
    """For the list of targets, which reads no table but the links."""
    if links := found_leads(fit):
        return link_name(links[0]) + (" and more" if len(links) > 1 else "")
    return "no significant lead" if fit.row("spillovers", kind="lead") else "leads not tested"


def count_found(fit: PublishedFit) -> int:
    return int(figure(fit, "links_found"))


def is_cut_short(fit: PublishedFit) -> bool:
    """Whether more links were found than published."""
    return count_found(fit) > len(found_leads(fit))


def strongest_symbols(fit: PublishedFit) -> list[str]:
    """Those at the ends of the strongest links, as many as can be read around a circle."""
    names: dict[str, None] = {}
    for link in found_leads(fit)[:_MOST_ARROWS]:
        wider = names | dict.fromkeys((link["source"], link["receiver"]))
        if len(wider) > _MOST_NODES:
            break
        names = wider
    return list(names)


def leads_among(fit: PublishedFit, symbols: Collection[str]) -> list[Row]:
    """The strongest links, up to the first that reaches outside these symbols."""
    links = found_leads(fit)[:_MOST_ARROWS]
    inside = [link["source"] in symbols and link["receiver"] in symbols for link in links]
    return links[: [*inside, False].index(False)]


def strongest_links(fit: PublishedFit) -> list[Whisker]:
    links = ranked_leads(fit)[:_MOST_ROWS]
    return whiskers([(link_name(link), link, is_significant(link)) for link in links])


def leaders(fit: PublishedFit) -> list[tuple[str, str, int, int]]:
    """Each symbol, its strongest follower, and how many it leads and follows."""
    links = [link for link in found_leads(fit) if link["estimate"] > 0]
    sent, received = (Counter(link[end] for link in links) for end in ("source", "receiver"))
    follower = {link["source"]: link["receiver"] for link in reversed(links)}
    return [
        (symbol, follower[symbol], count, received[symbol])
        for symbol, count in sent.most_common(_MOST_ROWS - 2)
    ]
