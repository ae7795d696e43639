"""Messages and progress bars, on standard error."""

import sys
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

from lti.core.progress import Listener, listening

_SECONDS_BETWEEN_LINES = 20


def plain(text: object) -> str:
    """One line, with control characters from file names and headers made harmless."""
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in str(text))


def say(text: str) -> None:
    print(plain(text), file=sys.stderr)


def say_notes(notes: Iterable[str]) -> None:
    for note in notes:
        say(f"note: {note}")


def shown(value: object) -> str:
    return f"{value:.4g}" if isinstance(value, float) else str(value)


@contextmanager
def progress_shown() -> Iterator[None]:
    """Bars on a terminal. In a log, a line now and then."""
    if not sys.stderr.isatty():
        with listening(_log_lines()):
            yield
        return
    from rich.console import Console
    from rich.progress import Progress

    with Progress(console=Console(stderr=True), transient=True, redirect_stdout=False) as bars:
        tasks: dict[str, Any] = {}

        def listener(label: str, done: int, total: int) -> None:
            if label not in tasks:
                tasks[label] = bars.add_task(label)
            bars.update(tasks[label], completed=done, total=total)
            if done >= total:
                bars.remove_task(tasks.pop(label))

        with listening(listener):
            yield


def _log_lines() -> Listener:
    running: dict[str, str] = {}
    last = time.monotonic()

    def listener(label: str, done: int, total: int) -> None:
        nonlocal last
        running[label] = f"{label} {done}/{total}"
        if done >= total:
            del running[label]
        elif time.monotonic() - last > _SECONDS_BETWEEN_LINES:
            last = time.monotonic()
            say(", ".join(running.values()))

    return listener
