"""Keeping a second writer from a store, even on a file system that has no locks.

A writer creates a marker file beside the store, which says who it is. It holds `flock` on the
marker where it can, and touches it every few seconds for those who cannot see that lock.
"""

import errno
import os
import socket
import sys
import tempfile
import threading
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import IO, Self

import psutil

_BEAT = 5  # seconds between touches
_LEASE = 120  # seconds without one, after which a writer on another node counts as dead


class BusyError(FileExistsError, ValueError):
    """Another run is writing to a store."""


class Lock:
    """While entered, the sole right to write to `path`."""

    def __init__(self, path: Path) -> None:
        self._path = path.resolve()
        self._marker = self._path.with_name(f".{self._path.name}.lock")

    def __enter__(self) -> Self:
        self._path.parent.mkdir(parents=True, exist_ok=True)
        with suppress(FileNotFoundError):
            self._remove_if_abandoned()
        with ExitStack() as held:
            try:
                self._file = held.enter_context(self._marker.open("xb", buffering=0))
                is_locked = _flock(self._file)
            except (FileExistsError, BlockingIOError):  # another run started at the same moment
                raise self._busy() from None
            held.callback(self._release)
            born = psutil.Process().create_time()
            lines = os.getpid(), socket.gethostname(), born, "flock" if is_locked else "lease"
            self._file.write("".join(f"{line}\n" for line in lines).encode())
            self.require_held()
            done = threading.Event()
            heart = threading.Thread(target=self._beat, args=[done], daemon=True)
            heart.start()
            held.callback(heart.join)
            held.callback(done.set)
            self._held = held.pop_all()
        return self

    def __exit__(self, *_: object) -> None:
        self._held.close()

    def require_held(self) -> None:
        """Stop a writer that was taken for dead, as a suspended one can be, before it does harm."""
        if not self._is_marker(self._file):
            raise BusyError(
                f"Another run has taken over {self._path}, or its lock {self._marker} was deleted, "
                "so this run stops writing. If no other is at work, start it again."
            )

    def _beat(self, done: threading.Event) -> None:
        while not (done.wait(_BEAT) or self._file.closed):  # Ctrl-C can skip the setting of `done`
            with suppress(OSError):  # the file server may be back by the next beat
                if self._is_marker(self._file):
                    os.utime(self._marker)

    def _release(self) -> None:
        with suppress(OSError):  # a marker that stays behind expires
            self._remove(self._file)

    def _is_marker(self, file: IO[bytes]) -> bool:
        try:
            return os.path.samestat(os.fstat(file.fileno()), self._marker.stat())
        except OSError as error:
            if error.errno in (errno.ENOENT, errno.ESTALE):  # deleted, here or on another node
                return False
            raise

    def _remove(self, file: IO[bytes]) -> None:
        if self._is_marker(file):
            if sys.platform == "win32":  # it deletes no open file; elsewhere the lock must last
                file.close()
            self._marker.unlink()

    def _remove_if_abandoned(self) -> None:
        # NFS locks only a file that is open for writing, which a colleague's may not allow.
        with self._marker.open("r+b" if os.access(self._marker, os.W_OK) else "rb") as file:
            try:
                if not self._is_abandoned(file):
                    raise self._busy()
                self._remove(file)
            except (BlockingIOError, PermissionError):
                raise self._busy() from None

    def _is_abandoned(self, file: IO[bytes]) -> bool:
        is_locked = _flock(file)
        pid, host, born, kind, *_ = file.read().decode(errors="replace").split("\n") + [""] * 3
        if is_locked and (kind == "flock" or not pid):  # earlier releases lock an empty file
            return True
        if host == socket.gethostname():
            try:
                process = psutil.Process(int(pid))
                if process.status() == psutil.STATUS_ZOMBIE:
                    return True
                if abs(process.create_time() - float(born)) < 2:  # else its number is in new use
                    return False
            except psutil.NoSuchProcess:
                return True
            except (psutil.AccessDenied, ValueError):
                pass
        # The nodes' clocks may differ, so a new file tells the time.
        with tempfile.TemporaryFile(dir=self._marker.parent) as clock:
            return os.fstat(clock.fileno()).st_mtime - os.fstat(file.fileno()).st_mtime > _LEASE

    def _busy(self) -> BusyError:
        return BusyError(
            f"Another run is writing to {self._path}; was the job submitted twice? Wait for it, "
            f"end it, or choose another path. If it has died, delete {self._marker}, or try again "
            f"in {_LEASE} seconds, when that lock has expired."
        )


def _flock(file: IO[bytes]) -> bool:
    """Lock `file` until it is closed or the process ends; false if the system cannot.

    Raises:
        BlockingIOError: If another holds the lock.
    """
    if sys.platform == "win32":
        return False
    import fcntl

    try:
        fcntl.flock(file.fileno(), fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:
        if error.errno in (errno.EAGAIN, errno.EACCES):
            raise BlockingIOError from error
        return False  # each file system has its own number for that
    return True
