import json

from hypothesis import given
from hypothesis import strategies as st

from tests.support.estimates import as_published, group, symbol
from tickspill.service.charts.network import matrix, network
from tickspill.service.charts.shapes import Point, Scale, line_chart, thinned
from tickspill.service.models.durations.findings import diurnal_curves


@given(st.lists(st.floats(-1e9, 1e9) | st.none(), max_size=4), st.booleans())
def test_a_scale_holds_its_values_and_its_ticks(values, log):
    scale = Scale.covering(values, log=log)
    assert all(0 <= scale.place(v) <= 100 for v in values if v is not None)
    ticks = scale.ticks()
    assert 1 <= len(ticks) <= 6
    assert all(-0.1 <= place <= 100.1 for place, _ in ticks)


def test_thinning_keeps_spikes_and_both_ends():
    series = [Point(x, "", {333: 50.0, 334: -50.0}.get(x, x % 7)) for x in range(1000)]
    kept = thinned(series, 100)
    assert len(kept) <= 102
    assert {0, 333, 334, 999} <= {point.x for point in kept}


def test_a_chart_runs_left_to_right_with_larger_values_higher():
    chart = line_chart("", [Point(5, "a", 0, -1, 1), Point(9, "b", 10, 9, 11)], [(7, "middle")])
    assert chart.line == "M0,87.2 100,12.8"
    assert chart.band == "M0,79.8 100,5.4 100,20.2 0,94.6Z"
    assert chart.x_ticks == [(50, "middle")]
    assert dict(map(reversed, chart.y_ticks))["10"] == 12.8


def test_the_row_receives_and_the_arrow_ends_at_the_receiver():
    fit = as_published(group(["A", "B"], {("A", "B"): (-0.25, 0.01)}))
    [[own, to_a], [to_b, _]] = matrix(fit, "lagged")
    assert (own, to_a.tone, to_b.tone, to_b.text) == (None, "faint", "negative", "-0.25")
    drawn = network(fit.symbols, fit.rows("spillovers", kind="lead", source="A"))
    [arrow], [a, b] = drawn.arrows, drawn.nodes
    tip = float(arrow.head[1:].split(",")[0])
    assert abs(tip - b.x) < 15 < abs(tip - a.x)


def test_a_session_that_spans_midnight_is_drawn_from_its_open():
    def clock(hours):
        chart = diurnal_curves(as_published(symbol("A", hours=hours)))[0]
        return [int(tip[:2]) for _, tip in json.loads(chart.tips)]

    assert clock([*range(16), *range(17, 24)]) == [*range(17, 24), *range(16)]
    assert clock([9, 10, 11, 13, 14]) == [9, 10, 11, 13, 14]
    assert clock(range(24)) == list(range(24))
