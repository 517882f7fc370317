"""The page in a real browser, on made-up estimates whose right picture is known."""

import pytest
from playwright.sync_api import expect

from tests.support.browser import DESKTOP, PHONE, chromium, fits_the_window, visit
from tests.support.estimates import group, owning, publish_fits, serving, symbol
from tickspill.service.health import TargetHealth
from tickspill.service.web.page import render_report

NAMES = [f"S{number:03}" for number in range(500)]


@pytest.fixture(scope="module")
def browser():
    with chromium() as running:
        yield running


def nth_symbol(number):
    """Every fifth has a significant link, every seventh a warning, and S499 the largest effect."""
    forward = ((number - 250) / 1000, 0.5 if number % 5 else 0.001)
    return symbol(NAMES[number], forward, warnings=("<b>odd</b>",) * (number % 7 == 0))


@pytest.fixture(scope="module")
def market(tmp_path_factory):
    groups = [group(NAMES[n : n + 3]) for n in range(19)]
    groups.append(group(NAMES[:30], {("S007", "S021"): (0.3, 0.001)}, target="A" * 80))
    records = [*groups, *map(nth_symbol, range(500))]
    published = publish_fits(tmp_path_factory.mktemp("large"), *records)
    health = owning(*records)
    health.targets.append(TargetHealth("durations", "THIN", "refused", "too few events"))
    return published, health


@pytest.fixture(scope="module")
def large(market):
    with serving(*market) as server:
        yield server


@pytest.fixture(scope="module")
def report(market):
    published, health = market
    path = published.with_name("report.html")
    path.write_text(
        render_report(published, health.targets, title="</title>", facts={}, warnings=["</script>"])
    )
    return str(path)


def sort_and_filter(page):
    """The same presses give the same lists on the daemon's page and in a report."""
    section = page.locator("#symbols")
    names = section.locator(".list a b")
    for first in ("S499", "S000"):
        section.get_by_role("button", name="wait→").click()
        expect(names.first).to_have_text(first)
        expect(section.locator("h3")).to_have_text(first)
        expect(names.last).to_have_text("THIN")
    section.get_by_role("button", name="Significant").click()
    expect(names).to_have_text(NAMES[::5])
    expect(section.locator(".head")).to_contain_text("100 of 501 symbols")
    section.get_by_role("button", name="Warnings").click()
    expect(names).to_have_text(NAMES[::7])
    expect(section.get_by_role("img", name="1 warning")).to_have_count(72)
    expect(section.locator(".notice")).to_contain_text("<b>odd</b>")
    section.get_by_role("button", name="Warnings").click()
    expect(names).to_have_count(501)
    page.locator("#groups").get_by_role("button", name="Significant").click()
    expect(page.locator("#groups .list a b")).to_have_text(["A" * 80])
    assert fits_the_window(page)


@pytest.mark.parametrize(("viewport", "scheme"), [(DESKTOP, "light"), (PHONE, "dark")])
def test_500_symbols_20_groups_and_a_group_of_30_stay_usable(browser, large, viewport, scheme):
    with visit(browser, large.port, viewport=viewport, color_scheme=scheme) as page:
        assert fits_the_window(page)
        assert page.locator(".list a").count() == 521
        assert page.locator(".multiples.large .chart").count() == 30
        page.locator(".matrix").first.locator(".positive").hover()
        expect(page.locator("#tip")).to_contain_text("S007 → S021: effect +0.300")
        page.get_by_role("searchbox").fill("s41")
        expect(page.locator("#symbols .list a")).to_have_count(10)
        page.locator("#symbols .list a").last.click()
        expect(page.locator("#symbols h3")).to_have_text("S419")
        page.go_back()
        expect(page.locator("#symbols h3")).to_have_text("S410")
        page.get_by_role("searchbox").fill("")
        expect(page.locator("#symbols .list a")).to_have_count(501)
        sort_and_filter(page)


@pytest.mark.parametrize("viewport", [DESKTOP, PHONE])
def test_a_report_of_500_symbols_needs_no_server(browser, report, viewport):
    with visit(browser, None, report, viewport=viewport) as page:
        assert page.locator("h1").inner_text() == "</title>"
        page.locator(".matrix").first.locator(".positive").hover()
        expect(page.locator("#tip")).to_contain_text("S007 → S021: effect +0.300")
        sort_and_filter(page)
        page.get_by_role("searchbox").fill("s41")
        page.locator("#symbols .list a").last.click()
        expect(page.locator("#symbols h3")).to_have_text("S419")
        expect(page.locator("#symbols .findings")).to_contain_text("effect +0.169")
        page.get_by_role("searchbox").fill("thin")
        expect(page.locator("#symbols .notice")).to_contain_text("too few events")


def test_a_refresh_brings_new_estimates_and_keeps_the_readers_place(browser, tmp_path):
    published = publish_fits(tmp_path, group(["K", "L"], total=30), *map(symbol, NAMES[:60]))
    place = "[scrollY, document.querySelector('#symbols .list').scrollTop]"
    with serving(published, owning()) as server, visit(browser, server.port) as page:
        page.locator("#symbols .list a").last.click()
        expect(page.locator("#symbols h3")).to_have_text("S059")
        page.locator("#symbols summary").click()
        before = page.evaluate(place)
        assert min(before) > 0
        publish_fits(tmp_path, group(["K", "L"], total=44), group(["A", "B"]))
        expect(page.locator("#groups .findings")).to_contain_text("44%")
        assert page.locator("h3").all_inner_texts() == ["K,L", "S059"]
        assert page.evaluate(place) == before
        assert page.locator("#symbols details[open]").count() == 1


def test_the_empty_page_helps_then_explains_refusals_then_admits_the_daemon_is_gone(
    browser, tmp_path
):
    health = owning()
    refresh = "document.dispatchEvent(new Event('visibilitychange'))"
    with (
        serving(tmp_path / "estimates.duckdb", health) as server,
        visit(browser, server.port, viewport=PHONE, allowed=["ERR_CONNECTION"]) as page,
    ):
        expect(page.locator("#groups")).to_contain_text("tickspill import bars")
        assert fits_the_window(page)
        health.targets.append(TargetHealth("mdh", "K,L", "refused", "K has only 3 bars"))
        page.evaluate(refresh)
        expect(page.locator("#groups .notice")).to_contain_text("K has only 3 bars")
        server.stop()
        page.evaluate(refresh)
        expect(page.get_by_role("alert")).to_contain_text("does not answer")


def test_the_page_works_without_scripts(browser, large):
    with visit(browser, large.port, java_script_enabled=False) as page:
        page.locator("#symbols .list a").nth(3).click()
        expect(page.locator("#symbols h3")).to_have_text("S003")
        for name, first in (("wait→", "S499"), ("Significant", "S495"), ("wait→", "S000")):
            page.locator("#symbols").get_by_role("button", name=name).click()
            expect(page.locator("#symbols h3")).to_have_text(first)
