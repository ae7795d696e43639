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
    """Cuts across the stack at a few image rows: in tomosynthesis, the planes parallel to the detector."""

    def __init__(self, count: int = 0) -> None:
        self.name = "across"
        self._rows: dict[int, tuple[np.ndarray, np.ndarray]] = {}

    def begin(self, layout: Layout) -> None:
        self._rows.clear()

    def extract(self, first: int, part: Reconstruction, fbp: Callable[[], torch.Tensor]) -> dict[str, np.ndarray]:
        rows = [int(depth * part.image.shape[1]) for depth in _DEPTHS]
        return {"images": part.image[:, rows].cpu().numpy(), "masks": part.segmentation()[:, rows].cpu().numpy()}

    def take(self, first: int, extract: Mapping[str, np.ndarray]) -> None:
        self._rows |= dict(enumerate(zip(extract["images"], extract["masks"], strict=True), first))

    def picture(self) -> np.ndarray:
        """The cuts from top to bottom, each [slice, col]."""
        images, masks = (
            np.stack(planes, 1) for planes in zip(*(self._rows[k] for k in sorted(self._rows)), strict=True)
        )
        return np.vstack(
            [np.pad(cut, ((2, 0), (0, 0), (0, 0)), constant_values=255) for cut in outlined(images, masks)]
        )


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
        parts = [sheet, across.picture()]
        height = max(map(len, parts))
        sheet = np.hstack(
            [np.pad(part, ((0, height - len(part)), (0, 2), (0, 0)), constant_values=255) for part in parts]
        )
    save_png(sheet, path, Kind.BOUNDARY)
