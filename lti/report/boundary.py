"""The picture that ``--boundary`` writes."""

from collections.abc import Callable, Mapping
from pathlib import Path

import numpy as np
import torch

from lti.core.reconstruction import Reconstruction
from lti.io.authorship import Kind
from lti.io.pictures import save_png, tiled
from lti.io.writer_base import Layout
from lti.operators.morphology import skeleton
from lti.report.overlay import outlined, overlay
from lti.report.preview import Preview

_DEPTHS = (0.2, 0.35, 0.5, 0.65, 0.8)


class CrossViews:
    """Cuts across the stack at a few image rows, and at a few columns."""

    def __init__(self, count: int = 0) -> None:
        self.name = "across"
        self._slices: dict[int, dict[str, np.ndarray]] = {}

    def begin(self, layout: Layout) -> None:
        self._slices.clear()

    def extract(self, first: int, part: Reconstruction, fbp: Callable[[], torch.Tensor]) -> dict[str, np.ndarray]:
        both = torch.stack([part.image, part.segmentation().to(part.image)], 1)
        ways = {"rows": both, "columns": both.mT}
        return {
            way: each[:, :, [int(depth * each.shape[2]) for depth in _DEPTHS]].cpu().numpy()
            for way, each in ways.items()
        }

    def take(self, first: int, extract: Mapping[str, np.ndarray]) -> None:
        for index in range(len(extract["rows"])):
            self._slices[first + index] = {way: cuts[index] for way, cuts in extract.items()}

    def pictures(self) -> list[np.ndarray]:
        """Of the rows' cuts and of the columns', each from top to bottom with the slices downwards."""
        pictures = []
        for way in ("rows", "columns"):
            images, masks = np.stack([self._slices[index][way] for index in sorted(self._slices)], 2)
            cuts = outlined(images, masks > 0)
            pictures.append(np.vstack([np.pad(cut, ((2, 0), (0, 0), (0, 0)), constant_values=255) for cut in cuts]))
        return pictures


def save_boundary(path: Path, preview: Preview, result: Reconstruction, across: CrossViews | None) -> None:
    """A method that estimates no boundary gets the outline of its segmentation."""
    boundary = preview.stack("boundary")
    if boundary is None:
        masks = preview.segmentation()
        boundary = masks & ~(
            np.roll(masks, 1, -1) & np.roll(masks, -1, -1) & np.roll(masks, 1, -2) & np.roll(masks, -1, -2)
        )
    sheet = tiled(overlay(preview.field("image"), skeleton(torch.from_numpy(boundary > 0)).numpy(), result.wedge))
    if across is not None:
        parts = [sheet, *across.pictures()]
        height = max(map(len, parts))
        sheet = np.hstack(
            [np.pad(part, ((0, height - len(part)), (0, 2), (0, 0)), constant_values=255) for part in parts]
        )
    save_png(sheet, path, Kind.BOUNDARY)
