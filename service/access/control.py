"""The channel through which commands reach the store while the daemon holds it.

It is a Unix socket in a folder that only the daemon's user can enter. That user can already
rewrite the store, so a request is simply a pickled function to run.
"""

import logging
import os
import socket
import struct
import sys
import threading
from collections.abc import Callable, Generator, Iterator
from contextlib import closing, contextmanager, suppress
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any

from tickspill.core.errors import TickspillError
from tickspill.service.version import VERSION

log = logging.getLogger(__name__)

_FOLDER, _SOCKET = "run", "control.sock"
_LONGEST_ADDRESS = 100


class ControlServer:
    """Runs each request as `function(owner, *args)`, on one thread for each connected command."""

    def __init__(self, data_dir: Path, owner: object) -> None:
        self._owner = owner
        self._folder = data_dir / _FOLDER
        self._folder.mkdir(mode=0o700, exist_ok=True)
        self._folder.chmod(0o700)
        # This process holds the store, so any socket here was left by a daemon that has died.
        (self._folder / _SOCKET).unlink(missing_ok=True)
        self._listener = socket.socket(socket.AF_UNIX)
        with _address(self._folder) as address:
            self._listener.bind(address)
        (self._folder / _SOCKET).chmod(0o600)
        self._listener.listen()
        self._listener.settimeout(0.25)

    def run(self, stop: threading.Event) -> None:
        while not stop.is_set():
            with suppress(TimeoutError):
                client, _ = self._listener.accept()
                threading.Thread(target=self._serve, args=(client,), daemon=True).start()

    def close(self) -> None:
        self._listener.close()
        (self._folder / _SOCKET).unlink(missing_ok=True)

    def _serve(self, client: socket.socket) -> None:
        with client, suppress(EOFError, OSError):
            if not _same_user(client):
                return
            with Connection(client.detach()) as connection:
                connection.send_bytes(VERSION.encode())
                while True:
                    function, args = connection.recv()
                    with closing(self._replies(function, args)) as replies:
                        for reply in replies:
                            connection.send(reply)

    def _replies(
        self, function: Callable[..., Any], args: tuple[Any, ...]
    ) -> Generator[tuple[str, Any]]:
        try:
            result = function(self._owner, *args)
            if isinstance(result, Generator):
                with closing(result):
                    yield "stream", None
                    yield from (("item", item) for item in result)
                result = None
            yield "result", result
        except TickspillError as error:
            yield "error", error
        except Exception as error:
            log.exception("a command failed in the daemon")
            yield "error", TickspillError(f"the daemon failed at this ({error!r}): see its log")


class ControlClient:
    def __init__(self, connection: Connection) -> None:
        self._connection = connection

    def close(self) -> None:
        self._connection.close()

    def request(self, function: Callable[..., Any], *args: Any) -> Any:
        """A generator's items arrive one by one. Read them all before the next request."""
        with _daemon_may_stop():
            self._connection.send((function, args))
        kind, value = self._receive()
        return self._items() if kind == "stream" else value

    def _items(self) -> Iterator[Any]:
        while (reply := self._receive())[0] == "item":
            yield reply[1]

    def _receive(self) -> tuple[str, Any]:
        with _daemon_may_stop():
            kind, value = self._connection.recv()
        if kind == "error":
            raise value
        return kind, value


def connect(data_dir: Path) -> ControlClient | None:
    """Reach the daemon that holds this data directory, if there is one."""
    other_user = TickspillError(
        f"{data_dir} belongs to another user's daemon: run this command as that user"
    )
    with socket.socket(socket.AF_UNIX) as server:
        try:
            with _address(data_dir / _FOLDER) as address:
                server.connect(address)
        except (FileNotFoundError, ConnectionRefusedError, NotADirectoryError):
            return None
        except PermissionError as error:
            raise other_user from error
        if not _same_user(server):
            raise other_user
        connection = Connection(server.detach())
    try:
        version = connection.recv_bytes().decode()
    except (EOFError, OSError):
        connection.close()
        return None
    if version != VERSION:
        connection.close()
        raise TickspillError(f"the daemon is version {version}, this is {VERSION}: restart it")
    return ControlClient(connection)


@contextmanager
def _daemon_may_stop() -> Iterator[None]:
    try:
        yield
    except (EOFError, OSError) as error:
        raise TickspillError("the daemon stopped during this command: run it again") from error


@contextmanager
def _address(folder: Path) -> Iterator[str]:
    """A socket's address is limited to about 100 bytes, so Linux names the folder by descriptor."""
    path = str(folder / _SOCKET)
    if len(os.fsencode(path)) <= _LONGEST_ADDRESS or sys.platform != "linux":
        yield path
        return
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        yield f"/proc/self/fd/{descriptor}/{_SOCKET}"
    finally:
        os.close(descriptor)


def _same_user(peer: socket.socket) -> bool:
    """Elsewhere than on Linux, the folder's permissions are the only guard."""
    if sys.platform != "linux":
        return True
    credentials = peer.getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED, struct.calcsize("iII"))
    return bool(struct.unpack("iII", credentials)[1] == os.geteuid())
