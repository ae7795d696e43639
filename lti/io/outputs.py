"""The one rule for every file that a user asks for.

An output never replaces an input, or a folder that holds one. Without ``force`` it replaces only what lti wrote as the
same kind of output. One run at a time may write it, in the folder ``OUT.partial``, and it appears when it is complete.
"""

import os
import stat
from collections.abc import Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path

from filelock import FileLock, Timeout

from lti.core.atomic import disk_errors
from lti.core.errors import InputError
from lti.io.authorship import Kind, kind_of
from lti.io.inputs import inputs_collected
from lti.io.progress_folder import forget_job, partial_folder, progress_folder

_COSTLY = (Kind.TRAINED_MODEL, Kind.SCORES)
"""These may have taken hours, so not even their own kind replaces them."""
_IMAGES = (".tif", ".tiff", ".png")

_claims: ContextVar[Mapping[Path, "Claim"]] = ContextVar("claims")


class Claim:
    """A run's hold on its outputs. ``inputs`` grows with every file that the run reads."""

    def __init__(self, kinds: Mapping[Path, Kind], inputs: set[Path], force: bool) -> None:
        self._kinds, self._inputs = kinds, inputs
        self._replaceable = set(map(_place, kinds)) if force else set()

    def check(self, *paths: Path) -> None:
        """Refuses to lose what now lies at these outputs, or at any. A run calls it once it knows its inputs."""
        paths = paths or tuple(self._kinds)
        self.check_inputs(paths)
        kinds = {_place(path): kind for path, kind in self._kinds.items()}
        for path in paths:
            if _place(path) not in self._replaceable:
                with disk_errors(path):
                    _check_author(path, kinds[_place(path)])

    def check_inputs(self, paths: Iterable[Path]) -> None:
        inputs = {each for path in self._inputs for each in (_place(path), _target(path))}
        for path in paths:
            if _target(path) in inputs or (path.is_file() and any(_is_same_file(path, each) for each in inputs)):
                raise InputError(f"{path} is also an input, and would be lost: choose another name")
            if path.is_dir() and (held := next((each for each in inputs if _target(path) in each.parents), None)):
                raise InputError(f"{path} holds the input {held.name}, which would be lost: choose another name")
            if _place(path).parent in inputs and path.suffix.lower() in _IMAGES:
                raise InputError(f"{path} would lie among the scan's own images: write it to another folder")

    def allow(self, path: Path) -> None:
        """What lies there is this run's own."""
        self._replaceable.add(_place(path))


@contextmanager
def claiming(outputs: Iterable[tuple[Path, Kind]], inputs: Iterable[Path] = (), force: bool = False) -> Iterator[Claim]:
    """Fails before the work if an output cannot be written, or if another run is writing it."""
    outputs = list(outputs)
    paths = [path for path, _ in outputs]
    _check_apart(paths)
    with inputs_collected() as read, ExitStack() as stack:
        read.update(inputs)
        claim = Claim(dict(outputs), read, force)
        for path in paths:
            _check_writable(path)
        claim.check_inputs(paths)
        for path in paths:
            stack.enter_context(_locked(path))
        stack.callback(_claims.reset, _claims.set({**_claims.get({}), **dict.fromkeys(map(_place, paths), claim)}))
        yield claim


@contextmanager
def replacing(
    path: Path, kind: Kind, force: bool = False, inputs: Iterable[Path] = (), job: str = ""
) -> Iterator[Path]:
    """Yields a temporary path, which becomes ``path`` if the block succeeds. A claim on ``path`` gives the terms.

    With a ``job``, the temporary path's folder outlives an interruption, and the same job finds it as it was left.
    """
    with ExitStack() as stack:
        claim = _claims.get({}).get(_place(path)) or stack.enter_context(claiming([(path, kind)], inputs, force))
        claim.check(path)
        folder = stack.enter_context(progress_folder(path, job))
        temporary = folder / f"output{path.suffix.lower()}"
        yield temporary
        claim.check(path)  # A file may have appeared there during a long run.
        forget_job(folder)
        if temporary.is_dir() and os.path.lexists(path):
            path.rename(folder / "replaced")
        temporary.replace(path)
        claim.allow(path)


@contextmanager
def _locked(path: Path) -> Iterator[None]:
    """The system releases the lock of a process that is killed. Folders that were made for it go, if they are empty."""
    partial = partial_folder(path)
    made = [partial, *(folder for folder in path.absolute().parents if not folder.exists())]
    lock = FileLock(partial / ".lti-lock", blocking=False)
    try:
        with disk_errors(path):
            partial.mkdir(parents=True, exist_ok=True)
            try:
                lock.acquire()
            except Timeout:
                raise InputError(f"another run is writing {path}: wait for it, or choose another name") from None
        try:
            yield
        finally:
            with suppress(OSError):  # Before the release, or a third run could lock a new file beside a second.
                Path(lock.lock_file).unlink()
            lock.release()
    finally:
        for folder in made:
            with suppress(OSError):
                folder.rmdir()


def _check_apart(paths: list[Path]) -> None:
    places = [_target(path) for path in paths]
    for number, (path, place) in enumerate(zip(paths, places, strict=True)):
        if place in places[:number] or any(other in place.parents for other in places):
            raise InputError(f"{path} is also another output, or lies inside one: choose another name")


def _check_writable(path: Path) -> None:
    with disk_errors(path):
        folder = next(parent for parent in path.absolute().parents if parent.exists())
        if path.is_dir() and path.suffix.lower() != ".zarr":
            raise InputError(f"cannot write {path}: it is a folder")
        if path.exists() and not (path.is_dir() or path.is_file()):
            raise InputError(f"cannot write {path}: it is a device or a pipe")
    if not folder.is_dir():
        raise InputError(f"cannot write {path}: {folder} is not a folder")
    if not os.access(folder, os.W_OK):
        raise InputError(f"cannot write {path}: no permission to write in {folder}")


def _check_author(path: Path, kind: Kind) -> None:
    if not path.exists() or not (any(path.iterdir()) if path.is_dir() else path.stat().st_size):
        return
    found = kind_of(path)
    if found is None and kind in _COSTLY:
        what = f"may be {kind} of an earlier run"
    elif found is None and path.is_dir():
        what = "is a folder with other files in it than lti's"
    elif found is None:
        what = "exists, and lti cannot tell that it wrote all of it"
    elif found != kind or found in _COSTLY:
        what = f"is {found}"
    elif not path.stat().st_mode & stat.S_IWUSR:
        what = "is write-protected"
    else:
        return
    raise InputError(f"{path} {what}: choose another name, or replace it with --force")


def _place(path: Path) -> Path:
    """Where the name lies. A link is replaced, and not what it points to."""
    return _target(path.parent) / path.name


def _target(path: Path) -> Path:
    return Path(os.path.realpath(path))


def _is_same_file(path: Path, other: Path) -> bool:
    """Also where a disk ignores the case of names."""
    return other.name.lower() == _target(path).name.lower() and other.exists() and path.samefile(other)
