"""How kernels are compiled, and how they use threads."""

import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any, TypeVar

import numba
import numpy as np
import torch

Task = TypeVar("Task")
Answer = TypeVar("Answer")

_WORKQUEUE = threading.Lock()


def compiled(**options: Any) -> Callable[[Callable[..., Any]], Any]:
    """``numba.njit`` without the GIL. The code is cached on disk where a folder is writable, else compiled each run."""

    def decorate(function: Callable[..., Any]) -> Any:
        try:
            return numba.njit(cache=True, nogil=True, **options)(function)
        except (RuntimeError, OSError):
            return numba.njit(nogil=True, **options)(function)

    return decorate


def aligned_zeros(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """Unlike NumPy's own arrays, these start on a cache line."""
    return torch.zeros(shape, dtype=torch.float32 if dtype == np.float32 else torch.float64, device="cpu").numpy()


def thread_count() -> int:
    """Make Numba use as many threads as torch does, and return that number."""
    wanted = torch.get_num_threads()
    threads = min(wanted, numba.config.NUMBA_NUM_THREADS)  # type: ignore[attr-defined]
    if threads > 1:
        numba.set_num_threads(threads)
        # Numba's first start resets the OpenMP thread count, which torch shares.
        if torch.get_num_threads() != wanted:
            torch.set_num_threads(wanted)
    return threads


@contextmanager
def parallel_section() -> Iterator[None]:
    """Surrounds each call of a ``parallel=True`` kernel: Numba's workqueue layer aborts if two threads enter it."""
    numba.get_num_threads()  # Starts the pool, which selects the layer.
    if numba.threading_layer() == "workqueue":
        with _WORKQUEUE:
            yield
    else:
        yield


def in_threads(work: Callable[[Task], Answer], tasks: Sequence[Task]) -> list[Answer]:
    """Share tasks of a millisecond or more among as many threads as torch uses. ``work`` must release the GIL."""
    threads = min(torch.get_num_threads(), len(tasks))
    if threads <= 1:
        return list(map(work, tasks))
    with ThreadPoolExecutor(threads) as pool:
        return list(pool.map(work, tasks))
