"""Reading from a file system that may fail for a moment, as a cluster's does.

There are three ways not to get a file's content, and they must never be confused:

=================== ============================================ ===========================
FileNotFoundError   It is not there                              Its work has yet to be done
DamagedError        It was read, and its content is bad          It is set aside
StorageError        It cannot be read, even after several tries  The run stops
=================== ============================================ ===========================
"""

from __future__ import annotations

import errno
import io
import os
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import h5py

from hocc.core.errors import HoccError
from hocc.core.runtime.signals import HeldSignal, hold_signals

T = TypeVar("T")

PAUSES = (0.05, 0.5, 2.0, 5.0)  # seconds before each further try
PIECE_BYTES = 1 << 28  # of one read or write; short enough for signals to be noticed

# Waiting does not help against these.
_LASTING = {
    errno.ENOENT,
    errno.ENOTDIR,
    errno.EISDIR,
    errno.EEXIST,
    errno.ELOOP,
    errno.ENAMETOOLONG,
    errno.EACCES,
    errno.EPERM,
    errno.EROFS,
    errno.ENOSPC,
    errno.EDQUOT,
    errno.EFBIG,
}
# What h5py raises depends on which part of a file is damaged.
DAMAGE = (OSError, KeyError, ValueError, TypeError, RuntimeError, OverflowError, SystemError)


class StorageError(HoccError):
    """A file that may hold computed work is out of reach."""


class DamagedError(Exception):
    """A file was read, and its content is of no use."""


def with_retries(action: Callable[[], T]) -> T:
    """Call `action`, and again after a pause while it raises an OSError that may pass."""
    for pause in PAUSES:
        try:
            return action()
        except OSError as error:
            if error.errno in _LASTING:
                raise
        time.sleep(pause)
    return action()


def reading(path: Path, action: Callable[[], T]) -> T:
    """The value of `action`, which reads `path`; or FileNotFoundError, or StorageError."""
    try:
        return with_retries(action)
    except (FileNotFoundError, NotADirectoryError):
        raise FileNotFoundError(errno.ENOENT, os.strerror(errno.ENOENT), str(path)) from None
    except OSError as error:
        raise StorageError(
            f"Cannot read {path}: {error.strerror or error}. Nothing has been deleted; "
            "run the same command again when it can be read."
        ) from None


def exists(path: Path) -> bool:
    """Unlike Path.exists, this never takes an error for absence. A link counts as there."""
    try:
        reading(path, path.lstat)
    except FileNotFoundError:
        return False
    return True


def names_in(folder: Path) -> list[str]:
    """The names in a folder; none if there is no such folder."""
    try:
        return reading(folder, lambda: os.listdir(folder))
    except FileNotFoundError:
        return []


def move(old: Path, new: Path) -> Path:
    """Rename a file or folder that must not be overwritten, or raise StorageError."""

    def rename() -> None:
        try:
            old.rename(new)
        except FileNotFoundError:
            if not exists(new):  # else a try that reported an error has moved it
                raise

    try:
        with_retries(rename)
    except OSError as error:
        raise StorageError(
            f"Cannot move {old} out of the way, to {new.name}: {error.strerror}. "
            "Move it yourself, or set output.file to a place where you can write."
        ) from None
    return new


class Seekable:
    """The position in a file of `size` bytes, as h5py asks for it."""

    position = size = 0

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        origins = {os.SEEK_SET: 0, os.SEEK_CUR: self.position, os.SEEK_END: self.size}
        self.position = origins[whence] + offset
        return self.position

    def tell(self) -> int:
        return self.position


class _Source(Seekable):
    """A file for h5py that remembers an error of the file system, which HDF5 may disguise."""

    def __init__(self, raw: io.FileIO, held: HeldSignal) -> None:
        self.raw, self.held = raw, held
        self.size = raw.seek(0, os.SEEK_END)
        # Not the error itself: its traceback would keep HDF5's objects alive until after Python
        # has ended, and closing them then crashes the process.
        self.failure: tuple[int | None, str | None] | None = None

    def read(self, size: int) -> bytes:
        data = bytearray(size)
        return bytes(data[: self.readinto(data)])

    def readinto(self, buffer: Any) -> int:
        try:
            return self._fill(memoryview(buffer).cast("B"))
        except OSError as error:
            self.failure = error.errno, error.strerror
            raise

    def _fill(self, view: memoryview) -> int:
        done = 0
        while done < len(view) and 0 <= self.position < self.size:
            if self.held.number is not None:
                raise OSError(errno.EINTR, os.strerror(errno.EINTR))
            self.raw.seek(self.position)
            count = self.raw.readinto(view[done : done + PIECE_BYTES])
            if not count:
                raise OSError(errno.EIO, "it ends before its stated size")
            done += count
            self.position += count
        return done


def read_hdf5(path: Path, take: Callable[[h5py.File], T]) -> T:
    """What `take` reads from a file. It raises one of DAMAGE if the content is wrong."""

    def attempt() -> T:
        damage = None
        with open(path, "rb", buffering=0) as raw, hold_signals() as held:
            source = _Source(raw, held)
            try:
                with h5py.File(source, "r") as file:
                    found = take(file)
            except DAMAGE as error:
                damage = str(error)
                if isinstance(error, OSError) and error.errno is not None:
                    source.failure = source.failure or (error.errno, error.strerror)
        if source.failure is not None:
            raise OSError(*source.failure)
        if damage is not None:
            raise DamagedError(damage)
        return found

    return reading(path, attempt)
