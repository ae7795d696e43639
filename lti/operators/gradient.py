"""Finite differences."""

from torch import Tensor

from lti.operators.base import LinearOperator


class Gradient(LinearOperator):
    """Forward differences ``[..., 2, row, col]``, down the rows and then along them; zero at the far border."""

    NORM_SQUARED = 8.0

    def __init__(self, shape: tuple[int, int]) -> None:
        super().__init__(shape, (2, *shape))

    def _forward(self, batch: Tensor) -> Tensor:
        differences = batch.new_zeros(len(batch), *self.range_shape)
        differences[:, 0, :-1] = batch[:, 1:] - batch[:, :-1]
        differences[:, 1, :, :-1] = batch[:, :, 1:] - batch[:, :, :-1]
        return differences

    def _adjoint(self, batch: Tensor) -> Tensor:
        down, along = batch[:, 0, :-1], batch[:, 1, :, :-1]
        image = batch.new_zeros(len(batch), *self.domain_shape)
        image[:, 1:].add_(down)
        image[:, :-1].sub_(down)
        image[:, :, 1:].add_(along)
        image[:, :, :-1].sub_(along)
        return image
