import re
import shlex
import signal
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from urllib.request import ProxyHandler, build_opener

import numpy as np
import pytest

from tests.support.estimates import samples
from tests.support.service import published, wait_for
from tests.support.shared import ROOT
from tickspill.service.cli.fitting import target_of
from tickspill.service.cli.main import build_parser, main
from tickspill.service.config.reading import read_config
from tickspill.service.daemon.daemon import Daemon, open_store
from tickspill.service.plugins.jobs import digest
from tickspill.service.plugins.loader import models

CONFIG = """
[[toy]]
symbols = ["KO"]
scale = 10
[http]
listen = "127.0.0.1:0"
"""


@pytest.mark.usefixtures("toy_model")
def test_a_model_of_one_module_is_scheduled_stored_published_shown_and_exported(
    tmp_path, capsys, monkeypatch
):
    monkeypatch.setattr(signal, "signal", lambda *_: None)  # the daemon is not on the main thread
    (tmp_path / "c.toml").write_text(CONFIG)
    (tmp_path / "ko.csv").write_text("date,close,volume\n2024-03-04,3,9\n2024-03-05,5,9\n")
    data = tmp_path / "data"

    def command(*args):
        assert main([*args, "--config", str(tmp_path / "c.toml"), "--data-dir", str(data)]) == 0
        return capsys.readouterr().out

    assert re.search(r"(?m)^toy +KO$", command("config", "check"))
    command("import", "bars", str(tmp_path / "ko.csv"), "--symbol", "KO")
    config = read_config(tmp_path / "c.toml")
    with open_store(data, config) as store, ThreadPoolExecutor(1) as executor:
        daemon, serving = Daemon(store, config, lambda: config), threading.Event()
        running = executor.submit(daemon.run, serving.set)
        try:
            sql = "SELECT model, target, estimate FROM latest_forecasts"
            assert serving.wait(60)
            assert wait_for(lambda: published(data, sql), "the fit") == [("toy", "KO", 40)]
            assert command("query", "--store", "SELECT model FROM warm_states") == "model\ntoy\n"
            assert "The mean close is 40." in command("show")
            assert command("fit", "toy", "KO", "--scale", "2") == "8\n"
            assert command("fit", "toy", "KO") == "40\n"
            assert re.search("Playthings +1 fitted", command("status"))
            page, metrics = (
                build_opener(ProxyHandler({})).open(daemon.url + path).read()
                for path in ("/", "/metrics")
            )
        finally:
            daemon.stop.set()
        running.result()
    assert b"Mean closes" in page and b"The mean close is 40." in page
    for name, value in (("forecast", 40), ("toy_closes", 2)):
        assert [(s.labels["model"], s.value) for s in samples(metrics, name)] == [("toy", value)]


def test_only_the_models_folder_and_the_demo_name_a_model():
    # A model may be called by an everyday word, so such a name counts only as a literal or module.
    names = "|".join(models())
    naming = re.compile(rf"""\b(mdh|durations)\b|["'\[]({names})["'\]]|models\.({names})\b""", re.I)
    shared_tables = re.compile(r"""["']connectedness["']""", re.I)
    service = ROOT / "service"
    paths = [p for kind in ("py", "html", "js", "css", "toml") for p in service.rglob(f"*.{kind}")]
    outside = [p for p in paths if p.relative_to(service).parts[0] not in ("models", "demo")]
    assert len(outside) > 50
    assert [p for p in outside if naming.search(shared_tables.sub("", p.read_text()))] == []


@pytest.mark.parametrize("name", models())
def test_every_option_has_a_flag_with_help_and_the_examples_parse(name, capsys):
    model, word = models()[name], name.replace("_", "-")
    with pytest.raises(SystemExit):
        main(["fit", word, "--help"])
    printed = " ".join(capsys.readouterr().out.split())
    for key, field in model.options.model_fields.items():
        if key != "splits":
            assert f"--{(field.alias or key).replace('_', '-')}" in printed
            assert field.description.split()[0] in printed
    assert model.examples
    for example in model.examples:
        args = build_parser().parse_args(["fit", word, *shlex.split(example, comments=True)])
        if "--file" not in example:
            assert target_of(args, read_config(None)).model == name


def test_help_gives_the_defaults_of_the_options(capsys):
    with pytest.raises(SystemExit):
        main(["fit", "durations", "--help"])
    printed = " ".join(capsys.readouterr().out.split())
    for default in ("1 1", "yes", "100000", "30m", "0s", "price_changes"):
        assert f"(default {default})" in printed


def test_the_main_help_loads_no_model():
    script = (
        "import sys; from tickspill.service.cli.main import build_parser; "
        "build_parser().format_help(); assert not {'pydantic', 'polars'} & sys.modules.keys()"
    )
    subprocess.run([sys.executable, "-c", script], check=True)


def test_a_digest_tells_data_apart_but_not_the_bits_of_a_missing_value():
    values = np.array([[1.0, np.nan], [3.0, 4.0]])
    assert digest([values]) == digest([np.where(np.isnan(values), -np.nan, values)])
    others = values.T, values.ravel(), np.nan_to_num(values, nan=np.inf)
    assert len({digest([one]) for one in (values, *others)}) == 4


def test_the_plug_ins_and_the_reader_of_bars_load_without_numba():
    code = (
        "import sys, tickspill.service.models.bar_source, tickspill.service.plugins.loader as one; "
        "one.models(); assert 'numba' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", code], check=True)
