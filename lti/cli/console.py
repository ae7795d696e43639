"""Messages and progress bars, on standard error."""

import sys
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

from lti.core.progress import Listener, duration, listening

_SECONDS_BETWEEN_LINES = 20
_COUNTABLE = 100_000
"""A larger total is an amount of work, and is shown as a share."""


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

    with Progress(
        console=Console(stderr=True), transient=True, redirect_stdout=False, speed_estimate_period=1e6
    ) as bars:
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
    starts: dict[str, float] = {}
    last = time.monotonic()

    def listener(label: str, done: int, total: int) -> None:
        nonlocal last
        running[label] = f"{label} {done}/{total}"
        began = starts[label] = starts.get(label, time.monotonic()) if done else time.monotonic()
        if total > _COUNTABLE:
            left = f", about {duration((time.monotonic() - began) * (total - done) / done)} left" if done else ""
            running[label] = f"{label} {done / total:.0%}{left}"
        if done >= total:
            del running[label]
        elif time.monotonic() - last > _SECONDS_BETWEEN_LINES:
            last = time.monotonic()
            say(", ".join(running.values()))

    return listener
