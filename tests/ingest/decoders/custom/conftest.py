import pytest

from tests.support.web import Registry
from tickspill.ingest.decoders.custom import items
from tickspill.ingest.decoders.custom.binary.registry import _last_found, fetch_schema


@pytest.fixture
def registry():
    fetch_schema.cache_clear()  # an earlier registry may have had the same port
    _last_found.clear()
    with Registry() as server:
        yield server


@pytest.fixture
def one_by_one(monkeypatch):
    """The numbers of the messages that were read by themselves, each time that one was."""
    numbers, read = [], items.ItemReader.read

    def noting(self, message, *rest):
        numbers.append(message)
        read(self, message, *rest)

    monkeypatch.setattr(items.ItemReader, "read", noting)
    return numbers
