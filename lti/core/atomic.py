"""Output files appear whole or not at all."""

import os
import uuid
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from lti.core.errors import InputError


def check_writable(path: Path) -> None:
    """Fail before the work, not after it."""
    try:
        is_folder, folder = path.is_dir(), next(parent for parent in path.absolute().parents if parent.exists())
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}") from error
    if is_folder:
        raise InputError(f"cannot write {path}: it is a folder")
    if not folder.is_dir():
        raise InputError(f"cannot write {path}: {folder} is not a folder")
    if not os.access(folder, os.W_OK):
        raise InputError(f"cannot write {path}: no permission to write in {folder}")


def check_distinct(outputs: Iterable[Path], inputs: Iterable[Path]) -> None:
    """No output may replace an input or another output, or join the frames of an input folder."""
    taken = {path.resolve() for path in inputs}
    for path in outputs:
        if path.resolve() in taken:
            raise InputError(f"{path} is also an input or another output, and would be lost: choose another name")
        if path.resolve().parent in taken and path.suffix.lower() in (".tif", ".tiff", ".png"):
            raise InputError(f"{path} would lie among the scan's own images: write it to another folder")
        taken.add(path.resolve())


@contextmanager
def atomic_path(path: Path) -> Iterator[Path]:
    """Yield a temporary name with the same extension, and move it to ``path`` if the block succeeds."""
    check_writable(path)
    temporary = path.with_name(f".{uuid.uuid4().hex}.part{path.suffix.lower()}")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        yield temporary
        temporary.replace(path)
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror or error}") from error
    finally:
        if os.path.lexists(temporary):
            temporary.unlink()
