import logging
import os

import pytest
from hypothesis import settings

from tests.support.broker import broker, pytest_terminal_summary  # noqa: F401

# Tests run side by side, and small matrices gain nothing from BLAS threads.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=50)
settings.load_profile("seeded")

_SLOW = (
    "tests/system/",
    "tests/releases/",
    "tests/deploy/",
    "tests/ingest/kafka/",
    "tests/service/",
)


def pytest_collection_modifyitems(items):
    """Start with the files that run daemons and brokers, so that no long test is left for last."""

    def place(item):
        return next(
            (n for n, start in enumerate(_SLOW) if item.nodeid.startswith(start)), len(_SLOW)
        )

    items.sort(key=place)


@pytest.fixture(autouse=True)
def _default_log_level():
    """A command that runs in this process sets the level, and later tests would capture more."""
    logging.getLogger("tickspill").setLevel(logging.NOTSET)
