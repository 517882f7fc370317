from tests.support.batches import batch
from tickspill.ingest.kafka.assignment import Reader
from tickspill.ingest.kafka.fetching import Fetched


def answer(at, offset, stable_end, end):
    data = batch(offset, [b"{}"]) if offset < stable_end else b""
    return Fetched(at, 0, 0, end, stable_end, None, data, [])


def test_the_end_of_a_long_backlog_is_not_taken_for_an_open_transaction():
    reader = Reader(("trades", 0), None)
    list(reader.read(answer(1000, 0, 3, 3)))
    list(reader.read(answer(2000, 1, 3, 3)))
    next(reader.read(answer(3000, 2, 3, 3)))  # a commit comes before the answer is finished with
    assert (reader.is_behind, reader.is_held_back()) == (False, False)


def test_a_transaction_is_news_once_it_has_long_been_open():
    reader = Reader(("trades", 0), None)
    for at, offset, is_news in ((1000, 0, False), (1059, 1, False), (1060, 1, True)):
        list(reader.read(answer(at, offset, 1, 5)))
        assert (reader.is_held_back(), reader.complete_at) == (is_news, None)
