"""The parts of a run that are solved apart, and what solves or watches them."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextvars import copy_context
from typing import Any, NamedTuple, Protocol

import numpy as np
from torch import Tensor

from lti.core.reconstruction import Reconstruction
from lti.core.scan import Scan
from lti.io.writer_base import Layout


class Work(Protocol):
    """A plan, or what stands in for one."""

    def for_block(self, block: Any, /) -> Any:
        """Something that can be pickled, whose ``run`` takes the batch's scan."""


class Batch(NamedTuple):
    first: int
    """Where its slices go in the output, or the number of its tile."""
    scan: Scan
    block: Any


Runner = Callable[[Work, Iterable[Batch]], Iterator[tuple[Batch, Reconstruction]]]
"""Reconstructs batches, in any order, without drawing many more than it is working on."""


class Watcher(Protocol):
    """Gathers what a picture or a report needs. Extracts are stored with a run that can resume."""

    name: str

    def begin(self, layout: Layout) -> None: ...

    def extract(self, first: int, part: Reconstruction, fbp: Callable[[], Tensor]) -> dict[str, np.ndarray]: ...

    def take(self, first: int, extract: Mapping[str, np.ndarray]) -> None: ...


def run_here(plan: Work, batches: Iterable[Batch]) -> Iterator[tuple[Batch, Reconstruction]]:
    """Each batch is read while the one before is solved."""
    batches = iter(batches)
    with ThreadPoolExecutor(1) as reader:
        batch = next(batches, None)
        while batch is not None:
            ahead = reader.submit(copy_context().run, lambda: next(batches, None))  # With the limit on memory.
            yield batch, plan.for_block(batch.block).run(batch.scan)
            batch = ahead.result()
