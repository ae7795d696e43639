"""The backprojection of FDK on any device: each voxel looks up its own ray in every view."""

from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from lti.core.devices import uploaded
from lti.core.geometry3d import Geometry3D
from lti.core.grid import Grid
from lti.operators.base import LinearOperator
from lti.operators.gpu import torch_kernels
from lti.operators.gpu.sampling import sample, sample_transposed, sampling_grid
from lti.operators.gpu.selection import kernels_for
from lti.operators.radon3d.bundles import axis_order, trace
from lti.operators.radon3d.groups import Group, grouped, mapped


class VoxelDriven(LinearOperator):
    """From data to a volume. It is an operator so that autograd stores nothing of its loops."""

    def __init__(self, geometry: Geometry3D, grid: Grid, backend: str = "auto") -> None:
        super().__init__(geometry.shape, grid.shape)
        self._bundles, self._backend = trace(geometry, grid), backend

    def _forward(self, batch: Tensor) -> Tensor:
        volumes, kernels = batch.new_zeros(len(batch), *self.range_shape), kernels_for(batch, self._backend)
        for inner in self._bundles:
            turned = volumes.movedim(1 + inner, -1)
            voxels = batch.new_zeros(turned.shape)
            for group, grid, gains, matrices in self._groups(inner, batch):
                images = sample(group.windows_of(batch).index_select(0, group.views), grid).mul_(gains)
                kernels.smear(images.contiguous().transpose(0, 1), matrices, voxels)
            turned += voxels
        return volumes

    def _adjoint(self, batch: Tensor) -> Tensor:
        data = batch.new_zeros(len(batch), *self.domain_shape)
        for inner in self._bundles:
            voxels = batch.movedim(1 + inner, -1).contiguous()
            for group, grid, gains, matrices in self._groups(inner, batch):
                images = batch.new_zeros(len(batch), *group.shape)
                torch_kernels.smear_transposed(voxels, matrices, images)
                blank = batch.new_zeros(len(group.views), len(batch), *group.window_shape)
                windows = sample_transposed(images.transpose(0, 1) * gains, grid, blank)
                group.windows_of(data).index_add_(0, group.views, windows)
        return data

    def _groups(self, inner: int, like: Tensor) -> Iterator[tuple[Group, Tensor, Tensor, Tensor]]:
        """Each with its aligned detectors' places in the real one, their squared magnification, and their matrices."""
        for bundles in grouped(self._bundles[inner]):
            group = Group.of(bundles, like)
            row, column, zoom = mapped(group.between_centres(bundles["unwarp"], True, like), group.shape[1:])
            detector_rows, _, detector_columns = self.domain_shape
            rows, row, has_row = _bordered(group.window[0], detector_rows, row)
            columns, column, has_column = _bordered(group.window[1], detector_columns, column)
            group, gains = group._replace(window=(rows, columns)), torch.where(has_row & has_column, zoom, 0).relu_()
            matrices = uploaded(_matrices(bundles, group, np.take(self.range_shape, axis_order(inner))), like)
            yield group, sampling_grid(row, column, group.window_shape), gains.square()[:, None], matrices


def _bordered(window: slice, count: int, places: Tensor) -> tuple[slice, Tensor, Tensor]:
    """One axis of a window with the pixel beyond each end, ``places`` from its centre, and which are in the window.

    So values are interpolated across the seam of two windows. At the detector's edge the last pixel is continued.
    """
    half, first, stop = (window.stop - window.start) / 2, max(window.start - 1, 0), min(window.stop + 1, count)
    is_inside, reach = (-half <= places) & (places < half), (stop - first - 1) / 2
    places = torch.where(is_inside, places, 0) + (window.start + window.stop - first - stop) / 2
    return slice(first, stop), places.clamp(-reach, reach), is_inside


def _matrices(bundles: np.ndarray, group: Group, shape: np.ndarray) -> np.ndarray:
    """As ``Kernels.smear`` takes them."""
    # A voxel is at origin + sheet·w·sheet_step + ray·w·ray_step + beyond·direction, with w = 1 + divergence·beyond.
    ray_steps = bundles["ray_step"][:, None] * (0, 0, 1)
    inverse = np.linalg.inv(np.stack([bundles["sheet_step"], ray_steps, bundles["direction"]], -1))
    inverse[:, ::2, 2] = 0  # As they are, but for rounding.
    matrices = np.concatenate([inverse, inverse @ ((shape - 1) / 2 - bundles["origin"])[..., None]], -1)
    matrices[:, 2] = bundles["divergence"][:, None] * matrices[:, 2] + (0, 0, 0, 1)
    matrices[:, :2] -= (np.array(group.shape[1:])[:, None] - 1) / 2 * matrices[:, 2:]
    return matrices
