"""Time and memory for the benchmarks."""

import io
import resource
import runpy
import sys
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from contextlib import redirect_stderr, redirect_stdout
from multiprocessing import get_context
from pathlib import Path
from typing import TypeVar

Result = TypeVar("Result")


def fastest(*works: Callable[[], object], repeats: int = 5, device: str = "cpu") -> list[float]:
    """The least seconds of each, after a warm-up. They take turns, so that a busy spell hits all alike."""
    times = [[_seconds(work, device) for work in works] for _ in range(repeats + 1)]
    return [min(column) for column in zip(*times[1:], strict=True)]


def in_own_process(work: Callable[..., Result], *arguments: object) -> tuple[Result, float]:
    """What ``work`` returns in a fresh interpreter, and the peak megabytes of that process."""
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        return pool.submit(work, *arguments).result(), pool.submit(peak_megabytes).result()


def command_cost(*arguments: object) -> tuple[float, float]:
    """Seconds and peak megabytes of ``lti ARGUMENTS``, start-up included."""
    began = time.perf_counter()
    status, megabytes = in_own_process(_run_quietly, list(map(str, arguments)))
    if status:
        raise RuntimeError(f"lti {arguments} failed")
    return time.perf_counter() - began, megabytes


def peak_megabytes() -> float:
    """Linux's own record, because ``ru_maxrss`` starts at the parent's peak there."""
    if sys.platform == "linux":
        return int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) * 1024 / 1e6
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6


def _run_quietly(arguments: list[str]) -> int:
    with redirect_stdout(io.StringIO()), redirect_stderr(io.StringIO()):
        return runpy.run_module("lti.cli.main")["main"](arguments)


def _seconds(work: Callable[[], object], device: str) -> float:
    _wait_for(device)
    began = time.perf_counter()
    work()
    _wait_for(device)
    return time.perf_counter() - began


def _wait_for(device: str) -> None:
    """A GPU works on after the call that gave it the work has returned."""
    if device != "cpu":
        import torch  # Not at the top, where it would count in the start-up and memory of every measured process.

        torch.accelerator.synchronize(device)
