"""Batches that are simulated ahead in other processes, so that a GPU does not wait for them."""

import io
import itertools
import os
import pickle
import random
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from functools import cached_property
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import torch
from lightning.fabric.utilities import suggested_max_num_workers
from torch import Tensor
from torch.utils.data import DataLoader, Dataset

from lti.core.devices import sent
from lti.core.errors import InputError

_MOST_WORKERS = 16
_BATCHES_AHEAD = 6
"""For each worker. They arrive in order, and some take ten times as long as others."""
_UPLOADS_AHEAD = 4
_ECHO_BATCHES = 400
"""So many stay on the device. One that returned soon would still be remembered."""


def worker_count(given: int | None, device: torch.device, processes: int) -> int:
    """On a CPU, workers would only take cores from the training itself."""
    if given is None:
        return 0 if device.type == "cpu" else min(_MOST_WORKERS, suggested_max_num_workers(processes))
    return given


def made_ahead(make: Callable[[int], Any], first: int, workers: int) -> Callable[[torch.device], Any]:
    """A draw that gives ``make(first)``, ``make(first + 1)`` and so on. ``make`` goes to each worker by pickle."""
    # A forked process would inherit the locked threads of Numba and OpenMP.
    loader = DataLoader(
        _Numbered(make),
        batch_size=None,
        sampler=itertools.count(first),
        num_workers=workers,
        prefetch_factor=_BATCHES_AHEAD,
        collate_fn=_unchanged,
        worker_init_fn=_leave_the_process_group,
        multiprocessing_context="spawn",
    )
    ready: Iterator[Any] = iter(loader)

    def draw(device: torch.device) -> Any:
        if isinstance(batch := next(ready), InputError):
            raise batch
        return _unpacked(batch, device)

    return draw


def echoed(draw: Callable[[torch.device], Any], echoes: int) -> Callable[[torch.device], Any]:
    """Gives a recent batch again while no new one is ready, but at most ``echoes`` times as often as a new one.

    After Choi et al., "Faster Neural Network Training with Data Echoing". A thread receives and uploads the new ones.
    """
    thread, coming, recent = ThreadPoolExecutor(1), deque[Future](), deque[Any](maxlen=_ECHO_BATCHES)
    allowed = 0

    def draw_or_echo(device: torch.device) -> Any:
        nonlocal allowed
        coming.extend(thread.submit(draw, device) for _ in range(_UPLOADS_AHEAD - len(coming)))
        if allowed and not coming[0].done():
            allowed -= 1
            return random.choice(recent)
        recent.append(coming.popleft().result())
        allowed = min(allowed + echoes, len(recent))
        return recent[-1]

    return draw_or_echo


def on_device(batch: Any, device: torch.device) -> Any:
    """With every tensor in it there, however deep it lies."""
    return batch if device.type == "cpu" else _unpacked(_packed(batch), device)


def _packed(batch: Any) -> tuple[bytes, list[Any]]:
    """Its tensors are kept apart, as arrays. In shared memory each would hold a file open while it is in the pool."""
    numbers: dict[int, int] = {}
    tensors: list[Tensor] = []

    class Packer(pickle.Pickler):
        def persistent_id(self, value: Any) -> int | None:
            if isinstance(value, Tensor) and id(value) not in numbers:
                numbers[id(value)] = len(tensors)
                tensors.append(value)
            return numbers.get(id(value))

    Packer(content := io.BytesIO()).dump(batch)
    return content.getvalue(), [tensor.numpy() for tensor in tensors]


def _unpacked(packed: tuple[bytes, list[Any]], device: torch.device) -> Any:
    """Only for what ``_packed`` made in this run."""
    tensors = [torch.from_numpy(array) for array in packed[1]]
    tensors = [sent(each.float() if each.dtype == torch.float64 else each, device) for each in tensors]

    class Unpacker(pickle.Unpickler):
        def persistent_load(self, number: int) -> Tensor:
            return tensors[number]

    return Unpacker(io.BytesIO(packed[0])).load()


class _Numbered(Dataset):
    """Workers read ``make`` from a file. Through a pipe, each would import torch before the next could start."""

    def __init__(self, make: Callable[[int], Any]) -> None:
        self._folder = TemporaryDirectory(prefix="lti-")
        self._path = Path(self._folder.name, "stream.pt")
        torch.save(make, self._path, pickle_protocol=pickle.HIGHEST_PROTOCOL)

    @cached_property
    def make(self) -> Callable[[int], Any]:
        return torch.load(self._path, weights_only=False, mmap=True)

    def __getitem__(self, number: int) -> Any:
        try:
            return _packed(self.make(number))
        except InputError as error:  # The loader would wrap its one line in a traceback.
            return error


def _leave_the_process_group(_worker: int) -> None:
    """Ctrl-C must reach only the trainer, which needs its workers until it has saved."""
    if hasattr(os, "setpgrp"):
        os.setpgrp()


def _unchanged(batch: Any) -> Any:
    return batch
