"""Clocks for the benchmarks."""

import os
import subprocess
import sys
import time
from collections.abc import Callable


def fastest(*works: Callable[[], object], repeats: int = 5) -> list[float]:
    """The least seconds of each, after a warm-up. They take turns, so that a busy spell hits all alike."""
    times = [[_seconds(work) for work in works] for _ in range(repeats + 1)]
    return [min(column) for column in zip(*times[1:], strict=True)]


def command_cost(*arguments: object) -> tuple[float, float]:
    """Seconds and peak megabytes of ``lti ARGUMENTS`` in a process of its own."""
    began = time.perf_counter()
    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    process = subprocess.Popen([sys.executable, "-m", "lti", *map(str, arguments)], **quiet)  # type: ignore[call-overload]
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise RuntimeError(f"lti {arguments} failed")
    return time.perf_counter() - began, usage.ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3)


def _seconds(work: Callable[[], object]) -> float:
    began = time.perf_counter()
    work()
    return time.perf_counter() - began
