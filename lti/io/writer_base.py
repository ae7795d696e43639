"""What the writers of all formats share."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from math import prod
from pathlib import Path

import numpy as np

from lti.core.reconstruction import Reconstruction


@dataclass(frozen=True)
class Layout:
    leading: tuple[int, ...]
    """The axes before row and column: none for one image."""
    slice_spacing: float
    job: str = ""
    """Identifies the work, so that only the same work takes up an interrupted run."""
    has_time: bool = False
    """``leading`` is then the time steps and the slices."""
    water: float | None = None
    """Its attenuation, if the image is to be written in Hounsfield units."""

    @property
    def count(self) -> int:
        return prod(self.leading)


class Writer(ABC):
    progress: Path | None = None
    """A folder that an interrupted run leaves for the next, if it can resume."""

    def __init__(self, path: Path, layout: Layout) -> None:
        self.path, self.layout = path, layout

    @abstractmethod
    def write(self, first: int, part: Reconstruction) -> None:
        """``part`` holds ``[slice, row, col]``, from slice ``first`` on."""

    def finish(self, summary: Reconstruction) -> None:  # noqa: B027 - most formats have nothing to add
        """``summary`` has the whole volume's residual."""

    def earlier_residual(self, first: int) -> float | None:
        """Of a batch that an interrupted run already wrote."""
        return None


def pixels_of(part: Reconstruction, water: float | None = None) -> np.ndarray:
    pixels = part.image.detach().cpu().numpy()
    return pixels if water is None else 1000 * (pixels / water - 1)
