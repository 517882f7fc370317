"""The page in a real browser, on made-up estimates whose right picture is known."""

import pytest
from playwright.sync_api import expect

from tests.support.browser import DESKTOP, PHONE, chromium, fits_the_window, visit
from tests.support.estimates import group, owning, publish_fits, serving, symbol
from tickspill.service.health import TargetHealth

NAMES = [f"S{number:03}" for number in range(500)]


@pytest.fixture(scope="module")
def browser():
    with chromium() as running:
        yield running


@pytest.fixture(scope="module")
def large(tmp_path_factory):
    groups = [group(NAMES[n : n + 3]) for n in range(19)]
    groups.append(group(NAMES[:30], {("S007", "S021"): (0.3, 0.001)}, target="A" * 80))
    records = [*groups, *map(symbol, NAMES)]
    published = publish_fits(tmp_path_factory.mktemp("large"), *records)
    with serving(published, owning(*records)) as server:
        yield server


@pytest.mark.parametrize(("viewport", "scheme"), [(DESKTOP, "light"), (PHONE, "dark")])
def test_500_symbols_20_groups_and_a_group_of_30_stay_usable(browser, large, viewport, scheme):
    with visit(browser, large.port, viewport=viewport, color_scheme=scheme) as page:
        assert fits_the_window(page)
        assert page.locator(".list a").count() == 520
        assert page.locator(".multiples.large .chart").count() == 30
        page.locator(".matrix").first.locator(".positive").hover()
        expect(page.locator("#tip")).to_contain_text("S007 → S021: effect +0.300")
        page.get_by_role("searchbox").fill("s41")
        expect(page.locator("#symbols .list a")).to_have_count(10)
        page.locator("#symbols .list a").last.click()
        expect(page.locator("#symbols h3")).to_have_text("S419")
        page.go_back()
        expect(page.locator("#symbols h3")).to_have_text("S410")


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
