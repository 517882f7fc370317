import pytest

from tickspill.storage.db.store import Store


@pytest.fixture
def store(tmp_path):
    with Store(tmp_path / "data") as store:
        yield store


@pytest.fixture
def scratch(source):
    return source.scratch
