import pytest

from tickspill.storage.db.store import Store


@pytest.fixture
def store(tmp_path):
    with Store(tmp_path / "data") as opened:
        yield opened


@pytest.fixture
def impatient(monkeypatch):
    """Have the consumer speak of trouble after a second."""
    for name in (
        "assignment.REPORT_TROUBLE",
        "assignment.REPORT_TRANSACTION",
        "group.REPORT_TROUBLE",
    ):
        monkeypatch.setattr(f"tickspill.ingest.kafka.{name}_AFTER", 1.0)
