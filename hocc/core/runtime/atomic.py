"""Writing an HDF5 file so that a reader, or a crash, sees all of it or none of it."""

from __future__ import annotations

import contextlib
import errno
import os
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import h5py

from hocc.core.runtime.signals import HeldSignal, hold_signals
from hocc.core.runtime.storage import PIECE_BYTES, Seekable

PARTIAL = ".partial"
_LAST_WRITE = 3.0  # seconds that a write gets to finish after a signal


class _Sink(Seekable):
    """A file for h5py that holds its first error back.

    HDF5 cannot close a file after a failed write, and may then crash the process at exit.
    So it is told that every write succeeded, and the error is raised once it has let go.
    """

    def __init__(self, descriptor: int, held: HeldSignal) -> None:
        self.descriptor, self.held = descriptor, held
        self.error: BaseException | None = None

    def read(self, size: int) -> bytes:
        data = os.pread(self.descriptor, size, self.position).ljust(size, b"\0")
        self.position += size
        return data

    def write(self, data: Any) -> int:
        view = memoryview(data).cast("B")
        done = 0
        try:
            while self.error is None and done < len(view):
                if self.held.has_waited(_LAST_WRITE):
                    raise OSError(errno.EINTR, os.strerror(errno.EINTR))
                piece = view[done : done + PIECE_BYTES]
                done += os.pwrite(self.descriptor, piece, self.position + done)
        except BaseException as error:
            self.error = error
        self.position += len(view)
        self.size = max(self.size, self.position)
        return len(view)

    def truncate(self, size: int) -> int:
        self.size = size
        return size

    def flush(self) -> None:
        """Nothing is buffered."""


def partial_name(path: Path) -> Path:
    """A new hidden name beside `path`, which `remove_partials` knows."""
    return path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}{PARTIAL}")


@contextlib.contextmanager
def replace_hdf5(path: Path, *, durable: bool = True) -> Iterator[h5py.File]:
    """Yield a new HDF5 file that takes the place of `path` when the block ends.

    Raises OSError if it cannot be written, leaving `path` as it was. A `durable` file is
    synchronised to the disk first, and so survives a power cut as well as a killed process.
    """
    partial = partial_name(path)
    with hold_signals() as held:
        try:
            with open(partial, "xb+", buffering=0) as raw:
                sink = _Sink(raw.fileno(), held)
                with h5py.File(sink, "w") as file:
                    yield file
                if sink.error is not None:
                    raise sink.error
                raw.truncate(sink.size)
                if durable:
                    os.fsync(raw.fileno())
            os.replace(partial, path)
            if durable:
                _synchronise_names(path.parent)
        finally:
            with contextlib.suppress(OSError):
                partial.unlink()


def _synchronise_names(folder: Path) -> None:
    """Have a renaming on the disk before anything that it supersedes is deleted."""
    with contextlib.suppress(OSError):  # not every file system can
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def remove_partials(folder: Path, name: str | None = None) -> None:
    """Delete what killed writers left of the file `name`, or of every file, in `folder`."""
    start = "." if name is None else f".{name}."
    with contextlib.suppress(OSError):
        for entry in os.listdir(folder):
            if entry.startswith(start) and entry.endswith(PARTIAL):
                (folder / entry).unlink()
