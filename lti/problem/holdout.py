"""A test on withheld views: reconstruct without the outermost views, then predict them."""

import numpy as np
import torch
from scipy.ndimage import gaussian_filter1d
from torch import Tensor

from lti.core.grid import Grid
from lti.core.scan import Scan
from lti.operators.backprojection import coverage
from lti.operators.radon import Radon

_WITHHELD_SHARE, _LEAST_SHARE, _LEAST_KEPT_DEG = 0.2, 0.07, 36
"""Of the views at each end of an arc. Less of a narrow arc is withheld, so that what is left resembles the scan."""
_CLOSED_DEG = 170
"""A longer path has no ends worth the name. It loses two opposite sectors instead."""
_BAND = (0.7, 4.0)
"""Widths of two Gaussians, in bins. Finer residuals are noise, and coarser ones scatter and hardening."""


class HoldoutTest:
    """``kept`` is what a candidate may see. The withheld views next to those are too easy, and are not scored."""

    def __init__(self, scan: Scan, grid: Grid, least_kept_deg: float = _LEAST_KEPT_DEG) -> None:
        order, angles = scan.geometry.path
        kept, scored = [], []
        for part in _arcs(angles):
            arc = np.ptp(angles[part])
            views = order[part[np.argsort((angles[part] + 90) % 180)] if arc > _CLOSED_DEG else part]
            share = np.clip((1 - least_kept_deg / max(arc, 1)) / 2, _LEAST_SHARE, _WITHHELD_SHARE)
            count = max(1, round(share * len(views)))
            kept.append(views[count:-count])
            scored += [views[: (count + 1) // 2], views[-((count + 1) // 2) :]]
        self.kept_views = np.concatenate(kept)
        self.kept, self._scored, self._grid = scan.views(self.kept_views), scan.views(np.concatenate(scored)), grid

    @torch.no_grad()
    def errors(self, images: list[Tensor]) -> list[float]:
        """How far the projections of each image are from the withheld views, with the noise of those.

        Rays count only if they stay in what most kept views saw. A slab's steepest cross material that none did.
        """
        radon, data, weights = Radon(self._scored.geometry, self._grid), self._scored.sinogram, self._scored.weights
        # A broken model must not spoil the others' errors.
        matter = torch.stack(images).nan_to_num(0, 0, 0).abs().mean(0)
        shares = radon(matter * (coverage(self.kept.geometry, self._grid, data) > 0.7)) / radon(matter).clamp_min(1e-30)
        is_fair = (shares >= shares.flatten()[:: shares.numel() // 100_000 | 1].quantile(0.75).clamp_max(0.95)).to(data)
        roots = (is_fair if weights is None else is_fair * weights.sqrt()).cpu().numpy()
        return [_band_pass_size((radon(image) - data).cpu().numpy(), roots) for image in images]


def has_ends(scan: Scan) -> bool:
    """Without them the withheld views lie between kept ones, and any image predicts them about as well."""
    angles = scan.geometry.path[1]
    return any(np.ptp(angles[part]) <= _CLOSED_DEG for part in _arcs(angles))


def _arcs(angles: np.ndarray) -> list[np.ndarray]:
    return np.split(np.arange(len(angles)), np.flatnonzero(np.diff(angles) > 360) + 1)


def _band_pass_size(residuals: np.ndarray, roots: np.ndarray) -> float:
    fine, coarse = (
        gaussian_filter1d(residuals * roots, width) / gaussian_filter1d(roots, width).clip(1e-6) for width in _BAND
    )
    return float(np.sqrt(np.mean((roots * (fine - coarse)) ** 2)))
