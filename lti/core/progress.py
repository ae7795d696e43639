"""Long loops say how far they are, without knowing who listens."""

from collections.abc import Callable, Generator, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

Listener = Callable[[str, int, int], None]
"""Called with a label, the steps done and the total. Done equals total once the loop is over."""

_listener: ContextVar[Listener | None] = ContextVar("listener", default=None)


@contextmanager
def listening(listener: Listener | None) -> Iterator[None]:
    token = _listener.set(listener)
    try:
        yield
    finally:
        _listener.reset(token)


def report(label: str, done: int, total: int) -> None:
    if listener := _listener.get():
        listener(label, done, total)


def steps(label: str, total: int) -> Generator[int, None, None]:
    """``range(total)``, reported to the current listener."""
    listener = _listener.get()
    if listener is None:
        yield from range(total)
        return
    try:
        for done in range(total):
            listener(label, done, total)
            yield done
    finally:
        listener(label, total, total)


def duration(seconds: float) -> str:
    if seconds < 90:
        return f"{seconds:.0f} s"
    return f"{seconds / 60:.0f} minutes" if seconds < 5400 else f"{seconds / 3600:.1f} hours"
