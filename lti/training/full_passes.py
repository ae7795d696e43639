"""Batches of about one shape in one pass through the network, which keeps a GPU busy.

A pass costs the host the same whatever its size, and cuDNN plans anew for each shape. So there are few shapes, and a
batch waits in the pool until its pass is full.
"""

from collections import defaultdict
from collections.abc import Callable

import torch
from torch import Tensor

from lti.methods.cascade.replay import Frame, ReplayBuffer, Unfinished
from lti.problem.planes import family_of

_FULL_SIDE = 128
"""A pass of larger slices has as many pixels as one of this size."""


def loss_of_full_passes(replay: ReplayBuffer, new_batch: Callable[[], Unfinished], passes: int, slices: int) -> Tensor:
    """A pass has room for so many ``slices``."""
    losses = []
    for _ in range(passes):
        losses += replay.losses(*_taken(replay, new_batch, slices))
    return torch.stack(losses).mean()


def _taken(replay: ReplayBuffer, new_batch: Callable[[], Unfinished], slices: int) -> tuple[list[Unfinished], Frame]:
    """While the pool fills, each pass adds twice the batches that it will finish."""
    replay.pool += [new_batch() for _ in range(min(2, replay.pool_size - len(replay.pool)))]
    while not (full := _full_passes(replay.pool, slices)):
        replay.pool.append(new_batch())
    ((frame, waiting),) = replay.chance.choices(full, [len(waiting) for _, waiting in full])
    replay.chance.shuffle(waiting)
    chosen, room = [], frame[0]
    for number in waiting:
        if (count := _shape(replay.pool[number])[0]) <= room:
            chosen.append(number)
            room -= count
    return [replay.pool.pop(number) for number in sorted(chosen, reverse=True)], frame


def _full_passes(pool: list[Unfinished], slices: int) -> list[tuple[Frame, list[int]]]:
    """Each frame that the pool can fill, and the numbers of the batches that wait for it."""
    waiting, filled = defaultdict(list), defaultdict[tuple[bool, Frame], int](int)
    for number, batch in enumerate(pool):
        count, rows, columns = _shape(batch)
        rows, columns = _rounded(rows), _rounded(columns)
        room = min(slices, slices * _FULL_SIDE**2 // (rows * columns))
        kind = batch.stage.is_detail, (max(room, count), rows, columns)
        waiting[kind].append(number)
        filled[kind] += count
    return [(kind[1], numbers) for kind, numbers in waiting.items() if filled[kind] >= kind[1][0]]


def _shape(batch: Unfinished) -> tuple[int, ...]:
    """Of the planes that its next stage takes."""
    return batch.truth.shape[:: -1 if family_of(batch.problem, batch.stage.done) else 1]


def _rounded(side: int) -> int:
    """Up to one of 32, 64, 96, 128, 192, 256, 384 and so on."""
    return side + -side % max(32, 2 ** (side.bit_length() - 2))
