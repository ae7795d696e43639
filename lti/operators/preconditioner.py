"""The ramp filter that preconditions the solvers, for any geometry.

As the metric of their dual step, it speeds up PDHG and ADMM without changing their minimiser.
"""

from torch import Tensor

from lti.core.geometry import Geometry
from lti.core.geometry3d import Geometry3D
from lti.core.grid import Grid
from lti.operators.base import LinearOperator, largest_eigenvalue
from lti.operators.radon3d.filters import ramp_preconditioner_3d
from lti.operators.ramp import RowFilter, ramp_preconditioner

_NORM_ESTIMATES = {2: (10, 1.05), 3: (6, 1.12)}
"""Lanczos steps and the margin on their estimate, by dimension. In 3D each step costs as much as one of a solver."""


def ramp_for(geometry: Geometry, grid: Grid) -> RowFilter:
    if isinstance(geometry, Geometry3D):
        return ramp_preconditioner_3d(geometry, grid)
    return ramp_preconditioner(geometry, grid)


def scaled_to_one(ramp: RowFilter, radon: LinearOperator, like: Tensor) -> RowFilter:
    """The filter M with ‖AᵀMA‖ ≤ 1, in the dtype and on the device of ``like``."""
    return ramp.with_response(ramp.response.to(like) / norm_of(ramp, radon, like))


def norm_of(ramp: RowFilter, radon: LinearOperator, like: Tensor) -> float:
    """‖AᵀMA‖, with a margin."""
    ramp, (iterations, margin) = ramp.with_response(ramp.response.to(like)), _NORM_ESTIMATES[len(radon.domain_shape)]
    image = like.new_zeros(radon.domain_shape)
    return margin * largest_eigenvalue(lambda x: radon.adjoint(ramp(radon(x))), image, iterations)
