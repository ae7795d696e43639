"""Reuses batches whose preparation costs more than a training step."""

import random
from collections import deque
from collections.abc import Callable
from typing import Generic, TypeVar

import torch

_Batch = TypeVar("_Batch")


class Replay(Generic[_Batch]):
    """One call in ``reuses`` takes a new batch. The others draw from the last ``size``."""

    def __init__(self, reuses: int, size: int = 300) -> None:
        self.reuses, self.calls = reuses, 0
        self.pool: deque[_Batch] = deque(maxlen=size if reuses > 1 else 1)

    def next(self, fresh: Callable[[], _Batch]) -> _Batch:
        self.calls += 1
        if (self.calls - 1) % self.reuses:
            return random.choice(self.pool)
        with torch.no_grad():
            self.pool.append(fresh())
        return self.pool[-1]
