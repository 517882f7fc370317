"""A command's hold on the store: its own, or the running daemon's."""

import argparse
import logging
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any, cast

from tickspill.core.errors import FitRefusedError, TickspillError
from tickspill.core.report import WarmState
from tickspill.service.access import control
from tickspill.service.access.store_owner import StoreOwner
from tickspill.service.config.reading import read_config
from tickspill.service.config.sections import Config
from tickspill.service.locations import config_path, data_dir_of
from tickspill.service.plugins.jobs import Fitted, Job, Target
from tickspill.storage.db.store import Arguments, Result, Store, StoreBusyError
from tickspill.storage.fits.record import FitRecord

log = logging.getLogger(__name__)

_LONGEST_WAIT = 120.0


class Session:
    def __init__(
        self, config: Config, data_dir: Path, holder: StoreOwner | control.ControlClient
    ) -> None:
        self.config = config
        self.data_dir = data_dir
        self.has_daemon = not isinstance(holder, StoreOwner)
        self._holder = holder

    def call(self, function: Callable[[Store, *Arguments], Result], *args: *Arguments) -> Result:
        """Run `function(store, ...)` where the store is. A generator's items are streamed."""
        return cast(Result, self.ask(_with_store, function, args))

    def ask(self, method: Callable[[StoreOwner, *Arguments], Result], *args: *Arguments) -> Result:
        """Call a method of the store's owner, as in `session.ask(StoreOwner.begin, target)`."""
        if isinstance(self._holder, StoreOwner):
            return method(self._holder, *args)
        return cast(Result, self._holder.request(method, *args))

    def fit(
        self, target: Target, state: WarmState | None = None, read: Callable[[], Job] | None = None
    ) -> tuple[FitRecord, Fitted | None]:
        """Make one attempt in this process, and store nothing. A refusal gives no `Fitted`.

        `read` gives the data, where that is not the target's latest in the store.
        """
        attempt = self.ask(StoreOwner.begin, target)
        try:
            job = read() if read else self.ask(StoreOwner.prepare, target)
        except FitRefusedError as error:
            return attempt.ended_by(error), None
        return attempt.run(job, state)

    def record(self, records: Sequence[FitRecord], *, history: bool = False) -> None:
        """Store fits, and publish."""
        self.ask(StoreOwner.record, records, history)
        self.ask(StoreOwner.publish)


def _with_store(owner: StoreOwner, function: Callable[..., Any], args: tuple[Any, ...]) -> Any:
    return function(owner.store, *args)


def load_settings(args: argparse.Namespace) -> tuple[Config, Path]:
    return read_config(config_path(args)), data_dir_of(args)


@contextmanager
def open_session(args: argparse.Namespace, *, adds_data: bool = False) -> Iterator[Session]:
    """Only a command that `adds_data` makes a data directory, and it refuses the demo's."""
    config, data_dir = load_settings(args)
    if not adds_data and not data_dir.exists():
        raise TickspillError(
            f"there is no data at {data_dir}: check --data-dir, or import or stream some first"
        )
    with closing(reach_store(data_dir, config)) as reached:
        holder = StoreOwner(reached, config) if isinstance(reached, Store) else reached
        session = Session(config, data_dir, holder)
        if adds_data:
            session.ask(StoreOwner.refuse_demo_store)
        yield session


def reach_store(data_dir: Path, config: Config) -> Store | control.ControlClient:
    """Open the store, or connect to the daemon that has. Wait a while for any other holder."""
    deadline = None
    while True:
        if client := control.connect(data_dir):
            return client
        try:
            return Store(data_dir, memory_mb=config.storage.memory_mb)
        except StoreBusyError as error:
            if deadline is None:
                log.info("%s; waiting for it to finish", error)
                deadline = time.monotonic() + _LONGEST_WAIT
            if time.monotonic() > deadline:
                raise StoreBusyError(
                    f"{error}: let the other command finish, or close the client that has it open"
                ) from error
            time.sleep(0.25)
