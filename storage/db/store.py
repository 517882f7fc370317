"""`store.duckdb`: opening it, noticing damage, and reading and writing it from several threads."""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, Protocol, Self, TypeVar, TypeVarTuple

import duckdb

from tickspill.core.errors import TickspillError
from tickspill.storage.db.frames import Cursor, read_value, table_names
from tickspill.storage.db.migrations import check_version, migrate

STORE_FILE = "store.duckdb"
ARCHIVE_FOLDER = "archive"
DEFAULT_MEMORY_MB = 512
# With a thread for each core, a large machine runs out of a memory limit that suits a small one.
_MB_PER_THREAD = 64
Arguments = TypeVarTuple("Arguments")
Result = TypeVar("Result")
Cache = TypeVar("Cache")
RESTORE_ADVICE = "restore the newest backup with `tickspill restore BACKUP --data-dir NEW_FOLDER`"
_HEADER_BYTES = 3 * 4096
_SIGNS = ("could not read enough bytes", "corrupt database file", "not a valid duckdb database")


class StoreBusyError(TickspillError):
    """Another process holds the store."""


class StoreUnavailableError(TickspillError):
    """The disk or memory failed this operation. It is safe to try again later."""


class StoreAccess(Protocol):
    """The store, whether this process holds it or the daemon does.

    `function` must be defined at the top level of a module, and its arguments and result must
    pickle, because it may run in the daemon.
    """

    def call(
        self, function: Callable[["Store", *Arguments], Result], *args: *Arguments
    ) -> Result: ...


class Store:
    """One open store. Any thread may read; writers take turns."""

    def __init__(
        self, data_dir: Path, *, memory_mb: int = DEFAULT_MEMORY_MB, lasting: bool = True
    ) -> None:
        """A store that is not `lasting` is soon deleted, so it skips what pays off only later."""
        self.data_dir = data_dir
        self.path = data_dir / STORE_FILE
        self._settings: dict[str, str | bool | int | float | list[str]] = {
            "memory_limit": f"{memory_mb}MB",
            "autoinstall_known_extensions": False,
        }
        if not lasting:
            self._settings["disabled_compression_methods"] = "alp,alprd,fsst,dict_fsst,zstd"
        self._most_threads = max(1, memory_mb // _MB_PER_THREAD)
        self.writes = 0  # transactions ended: while this stands still, so does the content
        self.damage: str | None = None  # what a read has found wrong with the file
        self._writer = threading.Lock()
        self._users = threading.Condition()
        self._cursors = 0
        self._broken = False
        self._closed = False
        self._caches: dict[type, Any] = {}
        try:
            data_dir.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise TickspillError(f"cannot make {data_dir}: {error.strerror}") from error
        if self.path.exists():
            # Opening for writing may rewrite the file, so look at its version first.
            with self._connect(read_only=True) as probe:
                check_version(probe, self.path)
                if missing := missing_bytes(probe, self.path):
                    raise TickspillError(self._damaged(f"its last {missing:,} bytes are missing"))
        elif any((data_dir / ARCHIVE_FOLDER).glob("*/*.parquet")):
            raise TickspillError(
                f"{self.path} is missing, though its archive is there: put it back, or "
                f"{RESTORE_ADVICE}. To start afresh, move {data_dir / ARCHIVE_FOLDER} away"
            )
        self._connection = self._connect()
        with self.transaction() as cursor:
            migrate(cursor, self.path)
        if not lasting:
            self._connection.execute("PRAGMA disable_checkpoint_on_shutdown")

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        with self._writer, self._users, suppress(duckdb.Error):
            self._closed = True
            self._connection.close()

    def call(self, function: Callable[["Store", *Arguments], Result], *args: *Arguments) -> Result:
        return function(self, *args)

    def cache(self, kind: type[Cache]) -> Cache:
        """This store's one instance of `kind`, for what is costly to work out from its content."""
        cache: Cache = (
            self._caches[kind] if kind in self._caches else self._caches.setdefault(kind, kind())
        )
        return cache

    @contextmanager
    def reading(self) -> Iterator[Cursor]:
        """A read-only snapshot. It never waits for a writer."""
        with self.cursor() as cursor:
            cursor.execute("BEGIN TRANSACTION READ ONLY")
            yield cursor

    @contextmanager
    def transaction(self, *, commit: bool = True) -> Iterator[Cursor]:
        """Commit all of the block or none of it. Ingestion waits meanwhile, so keep it short.

        Never catch a statement's error inside the block: the transaction is lost with it.
        Without `commit` the block is a trial, and is rolled back.
        """
        with self._writer, self.cursor() as cursor:
            cursor.execute("BEGIN")
            yield cursor
            if not commit:
                return
            # COMMIT would roll an aborted transaction back in silence; a query raises.
            cursor.execute("SELECT 1").fetchall()
            try:
                cursor.execute("COMMIT")
            finally:
                self.writes += 1  # a commit that fails may yet have reached the disk

    @contextmanager
    def cursor(self) -> Iterator[Cursor]:
        """A bare cursor, for work on other databases. Closing it rolls back what is open."""
        cursor = self._lend_cursor()
        try:
            yield cursor
        except duckdb.Error as error:
            if not (_is_resource_failure(error) or is_damage(error)):
                raise
            # DuckDB refuses all work after a failed checkpoint, until it is opened again.
            self._broken |= isinstance(error, duckdb.FatalException)
            if is_damage(error):
                self.damage = self._damaged(first_line(error))
                raise StoreUnavailableError(self.damage) from error
            raise StoreUnavailableError(f"{self.path}: {first_line(error)}") from error
        finally:
            with suppress(duckdb.Error):
                cursor.close()
            with self._users:
                self._cursors -= 1
                self._users.notify_all()

    def _lend_cursor(self) -> Cursor:
        with self._users:
            if self._closed:
                raise StoreUnavailableError(f"{self.path} is closed")
            if self._broken:
                if not self._users.wait_for(lambda: not (self._broken and self._cursors), 5):
                    raise StoreUnavailableError(f"{self.path} is waiting to be opened again")
                if self._broken:
                    self._reopen()
            self._cursors += 1
            return self._connection.cursor()

    def _reopen(self) -> None:
        with suppress(duckdb.Error):
            self._connection.close()
        try:
            self._connection = self._connect()
        except TickspillError as error:
            raise StoreUnavailableError(str(error)) from error
        self._broken = False

    def _connect(self, *, read_only: bool = False) -> Cursor:
        try:
            connection = duckdb.connect(str(self.path), read_only=read_only, config=self._settings)
        except duckdb.Error as error:
            if "lock" in first_line(error).lower().split():
                raise StoreBusyError(f"another process holds {self.path}") from error
            if is_damage(error):
                raise TickspillError(self._damaged(first_line(error))) from error
            raise TickspillError(f"cannot open {self.path}: {first_line(error)}") from error
        if read_value(connection, "SELECT current_setting('threads')") > self._most_threads:
            connection.execute(f"SET GLOBAL threads = {self._most_threads}")
        return connection

    def _damaged(self, cause: str) -> str:
        return f"{self.path} is damaged ({cause}): keep it, and {RESTORE_ADVICE}"


def first_line(error: Exception) -> str:
    return str(error).strip().partition("\n")[0]


def _is_resource_failure(error: duckdb.Error) -> bool:
    kinds = (duckdb.FatalException, duckdb.IOException, duckdb.OutOfMemoryException)
    failed_commit = isinstance(error, duckdb.TransactionException) and "commit" in str(error)
    return isinstance(error, kinds) or failed_commit


def is_damage(error: duckdb.Error) -> bool:
    """Whether DuckDB found its file cut short or overwritten."""
    return any(sign in str(error).lower() for sign in _SIGNS)


def missing_bytes(cursor: Cursor, path: Path) -> int:
    """How much the file lacks of the blocks that hold rows. DuckDB notices only on reading them."""
    ((blocks, block_bytes),) = cursor.execute(
        "SELECT total_blocks, block_size FROM pragma_database_size() "
        "WHERE database_name = current_database()"
    ).fetchall()
    size = path.stat().st_size - _HEADER_BYTES
    if size >= blocks * block_bytes:
        return 0
    # A sound file may end early too, where its last blocks are free.
    tables = table_names(cursor)
    sql = (
        "SELECT max(greatest(block_id, list_max(additional_block_ids))) FROM pragma_storage_info(?)"
    )
    last = max((read_value(cursor, sql, [table]) or -1 for table in tables), default=-1)
    return max(int((last + 1) * block_bytes) - size, 0)
