"""tickspill installed outside the checkout, and its published file in an older DuckDB."""

import json
import os
import re
import shutil
import subprocess
import sys
import sysconfig
from pathlib import Path

import pytest
from numba.core.caching import UserProvidedCacheLocator
from uv import find_uv_bin

from examples.simulated import simulated_prices
from tests.support.records import fit_record
from tests.support.service import environment
from tests.support.shared import ROOT, program
from tickspill.storage.db.store import Store
from tickspill.storage.fits.tables import record_fits
from tickspill.storage.published.writer import publish

SOURCES = ("core", "ingest", "service", "storage", "api", "pyproject.toml", "README.md")


def run(*command, cwd, **env):
    done = subprocess.run(
        [*map(str, command)], cwd=cwd, capture_output=True, text=True, env=environment(**env)
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


def install(requirement, folder):
    """A new environment. It borrows the locked dependencies, but not the checkout's own link."""
    run(sys.executable, "-m", "venv", "--without-pip", folder, cwd=folder.parent)
    flags = ["--no-deps", "--compile-bytecode", "--python", folder / "bin" / "python"]
    run(find_uv_bin(), "pip", "install", *flags, requirement, cwd=folder)
    (packages,) = folder.glob("lib/python*/site-packages")
    (packages / "dependencies.pth").write_text(sysconfig.get_path("purelib"))
    return packages / "tickspill"


def files_of(package):
    return {
        path.relative_to(package): path.read_bytes()
        for path in package.rglob("*.*")
        if path.suffix != ".pyc"
    }


def copy_kernels(package, cache):
    """Give an install the checkout's compiled kernels, but for those that clean trades."""
    for file in (file for name in SOURCES[:4] for file in (ROOT / name).rglob("*.nb[ic]")):
        if not file.name.startswith("cleaning."):
            source = package / file.parent.parent.relative_to(ROOT) / "module.py"
            folder = cache / UserProvidedCacheLocator.get_suitable_cache_subpath(source)
            folder.mkdir(parents=True, exist_ok=True)
            shutil.copy(file, folder)


def unprivileged():
    """A command prefix under which file permissions bind, as they do not for root."""
    return [program("setpriv"), "--bounding-set=-dac_override"] if os.geteuid() == 0 else []


@pytest.fixture(scope="module")
def checkout(tmp_path_factory):
    folder = tmp_path_factory.mktemp("installs") / "checkout"
    folder.mkdir()
    for name in SOURCES:
        if (ROOT / name).is_dir():
            shutil.copytree(
                ROOT / name, folder / name, ignore=shutil.ignore_patterns("__pycache__")
            )
        else:
            shutil.copy(ROOT / name, folder)
    git = [program("git"), "-c", "user.name=test", "-c", "user.email=test@example.invalid"]
    for step in (["init"], ["add", "."], ["commit", "--no-gpg-sign", "-m", "test"]):
        run(*git, *step, cwd=folder)
    return folder


@pytest.fixture(scope="module")
def installed(checkout):
    """A folder with two environments, from a git URL and from a wheel, and no checkout."""
    tmp_path = checkout.parent
    from_git = install(f"git+{checkout.as_uri()}", tmp_path / "from-git")
    run(find_uv_bin(), "build", "--wheel", "--python", sys.executable, "-o", tmp_path, cwd=checkout)
    package = install(next(tmp_path.glob("*.whl")), tmp_path / "from-wheel")
    expected = {
        Path(name, path): data
        for name in SOURCES[:4]
        for path, data in files_of(checkout / name).items()
    } | files_of(checkout / "api")
    assert files_of(package) == expected
    assert files_of(from_git) == expected
    shutil.rmtree(checkout)
    return tmp_path


def test_the_demo_runs_from_a_read_only_install_and_compiles_only_once(installed, tmp_path):
    [package] = installed.glob("from-wheel/lib/python*/site-packages/tickspill")
    home = tmp_path / "home"
    home.mkdir()
    kernels = tmp_path / "demo" / "kernels"
    copy_kernels(package, kernels)
    for path in (home, package, *package.rglob("*/")):
        path.chmod(0o555)

    def demo():
        command = [installed / "from-wheel/bin/tickspill", "demo", "--once", "--data-dir", "demo"]
        output = run(
            *unprivileged(),
            *command,
            cwd=tmp_path,
            HOME=str(home),
            XDG_CACHE_HOME="",
            NUMBA_DEBUG_CACHE="1",
        )
        assert "LEADER -> FOLLOWER" in output
        return output

    assert "data saved to" in demo()
    assert not list(package.rglob("*.nbc"))
    assert list(kernels.rglob("cleaning.*.nbc"))
    again = demo()
    assert "data loaded from" in again
    assert "data saved to" not in again


@pytest.mark.parametrize("origin", ["from-wheel", "from-git"])
def test_the_readmes_three_lines_plot_the_command_lines_numbers(installed, origin, tmp_path):
    programs = installed / origin / "bin"
    example = re.search(r"(?s)```python\n(.*?)```", (ROOT / "README.md").read_text())[1]
    assert len(list(filter(None, example.splitlines()))) == 3
    simulated_prices(days=320).write_csv(tmp_path / "prices.csv")
    checks = "print(tickspill.__file__, scan.to_polars().write_json(), sep='\\n')"
    module, links = run(programs / "python", "-c", example + checks, cwd=tmp_path).splitlines()
    assert Path(module).is_relative_to(programs.parent)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["leads.png", "prices.csv"]
    run(programs / "tickspill", "import", "bars", "prices.csv", cwd=tmp_path)
    printed = run(programs / "tickspill", "leads", "--json", cwd=tmp_path)
    assert json.loads(links) == json.loads(printed)["spillovers"]


def test_duckdb_1_reads_the_published_file(tmp_path):
    with Store(tmp_path) as store:
        record_fits(store, [fit_record(n, f"target {n}", estimate=0.25) for n in range(1, 2001)])
        publish(store)
    old = tmp_path / "old"
    # The oldest 1.x release that has wheels for Python 3.13.
    run(
        find_uv_bin(),
        "pip",
        "install",
        "--python",
        sys.executable,
        "--target",
        old,
        "duckdb==1.1.3",
        cwd=tmp_path,
    )
    script = """
import duckdb
estimates = duckdb.connect("estimates.duckdb", read_only=True)
for (table,) in estimates.execute("SHOW TABLES").fetchall():
    estimates.execute(f"FROM {table}").fetchall()
(total,) = estimates.execute("SELECT sum(estimate) FROM latest_spillovers").fetchone()
print(duckdb.__version__, total)
"""
    assert run(sys.executable, "-c", script, cwd=tmp_path, PYTHONPATH=str(old)).split() == [
        "1.1.3",
        "500.0",
    ]
