"""Finite differences."""

from torch import Tensor

from lti.operators.base import LinearOperator


class Gradient(LinearOperator):
    """Forward differences along each axis of ``shape``, ``[..., axis, *shape]``; zero at the far border.

    With a mask ``inside``, they are zero across its edge too.
    """

    def __init__(self, shape: tuple[int, ...], inside: Tensor | None = None) -> None:
        super().__init__(shape, (len(shape), *shape))
        self.norm_squared = 4.0 * len(shape)
        self._kept = None
        if inside is not None:
            mask = (inside > 0).to(inside).expand(*inside.shape[: -len(shape)], *shape)
            self._kept = (Gradient(shape)(mask) == 0).to(inside)

    def _forward(self, batch: Tensor) -> Tensor:
        differences = batch.new_empty(len(batch), *self.range_shape)
        for axis, (part, side) in enumerate(zip(differences.unbind(1), self.domain_shape, strict=True), 1):
            part.narrow(axis, 0, side - 1).copy_(batch.narrow(axis, 1, side - 1)).sub_(batch.narrow(axis, 0, side - 1))
            part.select(axis, -1).zero_()
        return differences if self._kept is None else differences.mul_(self._kept)

    def _adjoint(self, batch: Tensor) -> Tensor:
        batch = batch if self._kept is None else batch * self._kept
        image = batch.new_zeros(len(batch), *self.domain_shape)
        for axis, (part, side) in enumerate(zip(batch.unbind(1), self.domain_shape, strict=True), 1):
            image.narrow(axis, 1, side - 1).add_(part.narrow(axis, 0, side - 1))
            image.narrow(axis, 0, side - 1).sub_(part.narrow(axis, 0, side - 1))
        return image
