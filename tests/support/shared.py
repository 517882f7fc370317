"""Real data and reference fits, read in place, and the rule for what may be absent."""

import os
import shutil
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[2]
SHARED = Path(os.environ.get("TICKSPILL_SHARED", ROOT.parent / "shared"))


def absent(reason):
    """Skip the test, except in CI, where nothing may skip."""
    if os.environ.get("CI"):
        pytest.fail(reason)
    pytest.skip(reason)


def shared(relative):
    """A shared file. Not everyone can have the folder, so without it a test skips even in CI."""
    if not SHARED.exists() and "TICKSPILL_SHARED" not in os.environ:
        pytest.skip("it needs the real data in ../shared, which is not ours to pass on")
    path = SHARED / relative
    if not path.exists():
        absent(f"the shared data file {relative} is absent")
    return path


def program(name):
    path = shutil.which(name)
    if path is None:
        absent(f"{name} is not installed")
    return path
