import json

import pytest

from tests.support.service import published, run_cli
from tests.support.shared import shared
from tickspill.core.errors import UsageError
from tickspill.service.cli.fitting import target_of
from tickspill.service.cli.main import build_parser
from tickspill.service.config.sections import full_config

CONFIG = full_config().model_validate(
    {
        "mdh": [
            {"symbols": ["A", "B"], "name": "pair", "window": 300, "to": "2020-01-01"},
            {"symbols": ["A", "B"], "name": "fast", "bar": "5m"},
        ]
    }
)


def target(line):
    return target_of(build_parser().parse_args(["fit", "mdh", *line.split()]), CONFIG)


def test_imported_bars_give_the_reference_fit(tmp_path):
    reference = json.loads(shared("reference/mdh_real.json").read_text())[0]
    run_cli("import", "bars", shared("data/daily/daily_bars.csv"), "--data-dir", tmp_path)
    line = "fit mdh KO PEP --from 2012-01-01 --to 2014-12-31 --detrend centred --json"
    fit = json.loads(run_cli(*line.split(), "--data-dir", tmp_path).stdout)
    assert (fit["target"], fit["observations"], fit["converged"]) == ("KO,PEP", 754, True)
    assert fit["loglik"] == pytest.approx(reference["loglik"], abs=0.2)
    assert [row["name"] for row in fit["parameters"]] == list(reference["parameters"])
    for row in fit["parameters"]:
        estimate, error = reference["parameters"][row["name"]]
        assert row["at_bound"] == (error is None)
        assert row["estimate"] == pytest.approx(estimate, abs=0.1 * error if error else 1e-5)
    days = "SELECT min(time)::DATE::TEXT, max(time)::DATE::TEXT FROM information_flow"
    assert published(tmp_path, days) == [("2012-01-03", "2014-12-31")]


def test_a_configured_group_gives_its_name_and_options():
    for line in ("A B", "pair"):
        found = target(f"{line} --seed 3")
        assert (found.name, found.symbols) == ("pair", ("A", "B"))
        assert (found.options.window, found.options.last.year, found.options.seed) == (300, 2020, 3)
    assert target("A B --bar 5m").name == "fast"
    assert (target("B A").name, target("B A").options.window) == ("B,A", 755)
    assert target("A --split A 2020-08-31 4").options.splits[0].factor == 4


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("A A", "A is given twice"),
        ("A --window -1", "window: Input should be greater"),
        ("A --volume-noise nan", "volume_noise: .* finite"),
        ("A --split B 2020-08-31 4", "--split names B"),
        ("A --split A 2020-08-31 0", "factor: Input should be greater"),
        ("A --split A 31/8/2020 4", "date: "),
    ],
)
def test_bad_flags_are_usage_errors(line, message):
    with pytest.raises(UsageError, match=message):
        target(line)
