"""Bundles that a device takes together: they share an inner axis and a window, and their images fit its memory."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from lti.core.devices import uploaded
from lti.operators.gpu.tables import centred

_GROUP_PIXELS = 1 << 22


class Group(NamedTuple):
    views: Tensor
    window: tuple[slice, slice]
    """Rows and columns of the real detector."""
    shape: tuple[int, int, int]
    """[bundle, sheet, ray], with room for the largest. The rest of the others misses the volume or the detector."""

    @classmethod
    def of(cls, bundles: np.ndarray, like: Tensor) -> "Group":
        top, bottom, left, right = bundles["window"][0].tolist()
        views = torch.tensor(bundles["view"].tolist()).to(like.device)
        shape = len(bundles), int(bundles["sheets"].max()), int(bundles["rays"].max())
        return cls(views, (slice(top, bottom), slice(left, right)), shape)

    @property
    def window_shape(self) -> tuple[int, ...]:
        return tuple(part.stop - part.start for part in self.window)

    def windows_of(self, data: Tensor) -> Tensor:
        """A view [every view, batch, row, column] of ``data`` [batch, row, view, column]."""
        return data[:, self.window[0], :, self.window[1]].permute(2, 0, 1, 3)

    def between_centres(self, homographies: np.ndarray, is_unwarp: bool, like: Tensor) -> Tensor:
        """[input, output, bundle, 1, 1]: the bundles' warps or unwarps, for places that count from the centres."""
        real, aligned = np.eye(3), np.eye(3)
        real[:2, 2] = [(part.start + part.stop - 1) / 2 for part in self.window]
        aligned[:2, 2] = (np.array(self.shape[1:]) - 1) / 2
        source, target = (aligned, real) if is_unwarp else (real, aligned)
        return uploaded((np.linalg.inv(target) @ homographies.reshape(-1, 3, 3) @ source).T[..., None, None], like)


def grouped(bundles: np.ndarray) -> Iterator[np.ndarray]:
    """``bundles`` have one inner axis."""
    for window in np.unique(bundles["window"], axis=0):
        alike, (top, bottom, left, right) = bundles[(bundles["window"] == window).all(1)], window
        pixels = max(alike["sheets"].max() * alike["rays"].max(), (bottom - top) * (right - left))
        yield from np.array_split(alike, math.ceil(len(alike) / max(1, _GROUP_PIXELS // pixels)))


def mapped(homographies: Tensor, shape: tuple[int, ...]) -> tuple[Tensor, Tensor, Tensor]:
    """Where they take each pixel of an image of ``shape``, and the magnification there."""
    by_row, by_column, constant = homographies.unbind()
    rows, columns = (centred(count, homographies) for count in shape)
    first, second, w = constant.addcmul(by_row, rows[:, None]).addcmul(by_column, columns).unbind()
    return first / w, second / w, w.reciprocal()
