"""Reuses batches whose preparation costs more than a training step."""

import random
from collections import deque
from collections.abc import Callable

import torch
from torch import Tensor

from lti.training.data import Example


class Replay:
    """One call in ``reuses`` prepares a new batch. The others draw from the last ``size``."""

    def __init__(self, prepare: Callable[[Example], Tensor], reuses: int, size: int = 300) -> None:
        self.prepare, self.reuses, self.calls = prepare, reuses, 0
        self.pool: deque[tuple[Example, Tensor]] = deque(maxlen=size)

    def next(self, fresh: Callable[[], Example]) -> tuple[Example, Tensor]:
        self.calls += 1
        if (self.calls - 1) % self.reuses:
            return random.choice(self.pool)
        example = fresh()
        with torch.no_grad():
            self.pool.append((example, self.prepare(example)))
        return self.pool[-1]
