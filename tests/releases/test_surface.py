"""All that a release offered to programs is still there. Additions are free."""

from tests.releases import release
from tests.releases.declared import commands, config_keys, python_names

# Defaults that gave a wrong result, and were corrected. docs/upgrading.md lists each one.
CORRECTED = {
    "flag tickspill import bars --bar defaults to 1d",  # daily bars are still read as daily
    "config impact.lags defaults to 5",
    *(f"python tickspill{path}.fit_impact has lags=5" for path in ("", ".core", ".core.impact")),
}


def test_no_command_or_flag_has_gone(name):
    assert sorted(release.surface(name, "command", "flag") - set(commands()) - CORRECTED) == []


def test_no_config_key_has_gone(name):
    assert sorted(release.surface(name, "config") - set(config_keys()) - CORRECTED) == []


def test_no_python_name_has_gone(name):
    assert sorted(release.surface(name, "python") - python_names() - CORRECTED) == []
