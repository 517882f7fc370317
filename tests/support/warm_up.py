"""Compile the common kernels and fetch Kafka, before tests do it in many processes at once."""

from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from tempfile import TemporaryDirectory

from tests.releases.declared import python_names
from tests.support import apache_kafka
from tests.support.batches import batch
from tests.support.broker import why_not_apache
from tests.support.feeds import feed_settings, numbered
from tickspill.ingest.kafka.batches import read_batches
from tickspill.ingest.pipeline import Messages, Pipeline
from tickspill.storage.db.store import Store


def fetch_kafka():
    if not why_not_apache():
        apache_kafka.installation()


def compile_kernels():
    python_names()  # it fits every model
    with TemporaryDirectory() as folder, Store(Path(folder)) as store:
        fetched = list(read_batches(batch(0, numbered(1, 2000)), 0))
        Pipeline(feed_settings(), store).commit([Messages("trades", 0, fetched)])


if __name__ == "__main__":
    with ThreadPoolExecutor() as pool:
        fetching = pool.submit(fetch_kafka)
        compile_kernels()
        fetching.result()
