"""The picture that ``--boundary`` writes."""

from pathlib import Path

import numpy as np
import torch

from lti.core.reconstruction import Reconstruction
from lti.core.scan import Scan
from lti.io.pictures import save_png, tiled
from lti.operators.morphology import skeleton
from lti.report.overlay import outlined, overlay
from lti.report.preview import Preview

_DEPTHS = (0.2, 0.35, 0.5, 0.65, 0.8)


class CrossViews:
    """Cuts across the stack at a few image rows: in tomosynthesis, the planes parallel to the detector."""

    def __init__(self, count: int) -> None:
        self.wanted = list(range(count))
        self._rows: dict[int, tuple[np.ndarray, np.ndarray]] = {}

    def see(self, first: int, scan: Scan, part: Reconstruction) -> None:
        rows = [int(depth * part.grid.shape[0]) for depth in _DEPTHS]
        pairs = zip(part.image[:, rows].cpu().numpy(), part.segmentation()[:, rows].cpu().numpy(), strict=True)
        self._rows |= dict(enumerate(pairs, first))

    def picture(self) -> np.ndarray:
        """The cuts from top to bottom, each [slice, col]."""
        images, masks = (np.stack(planes, 1) for planes in zip(*(self._rows[k] for k in self.wanted), strict=True))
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
    save_png(sheet, path)
