"""Paths, atomic replacement, and the errors for files that cannot be read."""

import os
import shutil
import time
import uuid
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from .contents import ChangedError
from .header import FORMAT, MARK

# Windows renames no file while a reader or a virus scanner has it open. Seconds between attempts:
PAUSES = (0.001, 0.004, 0.015, 0.08, 0.3, 0.6, 1, 1)


def checked_path(path: Any, name: str, suffixes: tuple[str, ...]) -> Path:
    """`path` made absolute, if it ends in one of `suffixes`."""
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"{name} must be a path, got {path!r}.")
    found = Path(path).expanduser().absolute()
    if found.suffix.lower() not in suffixes:
        raise ValueError(f"{name} must end in {' or '.join(suffixes)}; got {str(path)!r}.")
    return found


def require_replaceable(folder: Path, is_ours: Callable[[Path], bool]) -> None:
    """Refuse to put a folder in place of anything but an empty one, or one that `is_ours`."""
    if folder.exists() and not (folder.is_dir() and (not any(folder.iterdir()) or is_ours(folder))):
        raise FileExistsError(
            f"{folder} exists and holds things that hpsgpu did not write, so it is left as it is. "
            "Choose another path, or move it away."
        )


def move(source: Path, target: Path) -> None:
    """`os.replace`, tried again for a while if it is refused."""
    for pause in PAUSES:
        with suppress(PermissionError):
            return os.replace(source, target)
        time.sleep(pause)
    try:
        os.replace(source, target)
    except PermissionError as error:
        error.add_note("Close any program that has this file open, and check its permissions.")
        raise


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a path to write a file or folder to, which then takes the place of `path` whole."""
    path = path.resolve()
    path.parent.mkdir(parents=True, exist_ok=True)
    draft, old = (path.with_name(f".{uuid.uuid4().hex[:12]}{path.suffix}") for _ in range(2))
    try:
        yield draft
        if draft.is_dir() and path.is_dir():  # a rename replaces only files
            move(path, old)
        move(draft, path)
    finally:
        if old.exists() and not path.exists():
            move(old, path)
        shutil.rmtree(old, ignore_errors=True)
        shutil.rmtree(draft, ignore_errors=True)
        with suppress(OSError):  # after Ctrl-C, Zarr's own thread may have made the folder again
            draft.unlink()


class UnreadableError(ValueError):
    """A file is damaged, foreign or too new."""


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Turn whatever a library makes of a damaged file into one clear error."""
    try:
        yield
    except (UnreadableError, ImportError, MemoryError, PermissionError):
        raise
    except ChangedError as error:
        raise UnreadableError(
            f"{path} was changed after hpsgpu wrote it: {error}. Open it with xarray, or load the "
            "original."
        ) from None
    except Exception as error:
        raise UnreadableError(
            f"{path} cannot be read: it is truncated, damaged or not a file of hpsgpu's "
            f"({type(error).__name__}: {error}). Restore it from a copy, or run again."
        ) from error


def require_format(attributes: Mapping[str, Any], path: Path) -> None:
    """Refuse a file that is not ours, or that a later release wrote."""
    if MARK not in attributes:
        raise UnreadableError(
            f"{path} was not written by hpsgpu: it has no attribute {MARK}. Open it with xarray."
        )
    if attributes[MARK] > FORMAT:
        raise UnreadableError(
            f"{path} has format version {attributes[MARK]}, newer than the {FORMAT} that this "
            "release reads. Upgrade hpsgpu."
        )
