"""Files that appear whole or not at all, and one line for a disk that fails."""

import errno
import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from lti.core.errors import InputError

NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


@contextmanager
def disk_errors(path: Path) -> Iterator[None]:
    """Surrounds the writing of ``path``."""
    try:
        yield
    except OSError as error:
        is_full = error.errno in (*NO_ROOM, None)  # NumPy gives a short write no number.
        room = f" ({room_at(path)})" if is_full else ""
        raise InputError(f"cannot write {path}: {error.strerror or error}{room}") from error


def room_at(path: Path) -> str:
    """Names the disk that holds ``path``, or would."""
    path = Path(os.path.realpath(path))
    disk = next(folder for folder in (path, *path.parents) if os.path.ismount(folder))
    return f"the disk at {disk} has {shutil.disk_usage(disk).free / 1e9:,.1f} GB free"


@contextmanager
def atomic_path(path: Path) -> Iterator[Path]:
    """Yields a temporary name, which becomes ``path`` if the block succeeds.

    It is for the files of a run's own folder. What the user asked for goes through ``io.outputs``.
    """
    temporary = path.with_name(f"{path.name}.unfinished.npz")  # NumPy would add that ending.
    with disk_errors(path):
        try:
            yield temporary
            temporary.replace(path)
        finally:
            temporary.unlink(missing_ok=True)
