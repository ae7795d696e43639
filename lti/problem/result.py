"""From a solution in a problem's units to a ``Reconstruction``."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import fields
from functools import lru_cache
from typing import Any

from torch import Tensor

from lti.core.grid import Grid
from lti.core.options import Options
from lti.core.reconstruction import Reconstruction
from lti.operators.frames import Shearlet, visible_subbands
from lti.problem.problem import Problem

_IS_IMAGE_ALONE = ContextVar("image alone", default=False)


@contextmanager
def image_alone(is_asked: bool = True) -> Iterator[None]:
    """Within this, nobody reads a result's split, uncertainty or data residual. ``visible`` is then NaN."""
    token = _IS_IMAGE_ALONE.set(is_asked)
    try:
        yield
    finally:
        _IS_IMAGE_ALONE.reset(token)


def is_image_alone() -> bool:
    return _IS_IMAGE_ALONE.get()


def visible_part(problem: Problem, x: Tensor) -> Tensor:
    """SHᵀ(visible(SH x))."""
    frame = _shearlets(problem.grid.shape)
    return frame.keep(x, visible_subbands(frame, problem.geometry.wedge))


@lru_cache(maxsize=1)
def _shearlets(shape: tuple[int, int]) -> Shearlet:
    """Building the frame takes longer than FBP of a block does."""
    return Shearlet(shape)


def finished(
    method: str,
    problem: Problem,
    x: Tensor,
    options: Options,
    history: Sequence[float],
    chosen: Mapping[str, Any],
    visible: Tensor | None = None,
    uncertainty: Tensor | None = None,
) -> Reconstruction:
    """``chosen`` holds the values that the method took for options left open."""
    x, data = problem.inside_support(x), problem.data.detach()
    misfit = problem.radon(x.detach()) - data
    if problem.ray_weights is not None:
        misfit = misfit * (problem.ray_weights > 0)
    misfit_norm, data_norm = (problem.weighted(rays**2).sum().sqrt() for rays in (misfit, data))
    if is_image_alone():
        visible = x.new_full((), float("nan")).expand_as(x)
    else:
        visible = (visible_part(problem, x) if visible is None else visible) * problem.attenuation
    if problem.reference is not None:
        chosen = {**chosen, "noise": float((problem.misfit * problem.attenuation).mean()) / problem.ray_density**0.5}
    given = {item.name: getattr(options, item.name) for item in fields(options)}
    return Reconstruction(
        image=x * problem.attenuation,
        visible=visible,
        residual=float(misfit_norm / data_norm.clamp_min(1e-30)),
        grid=Grid(problem.radon.grid.shape, problem.pixel_size),
        wedge=problem.geometry.wedge,
        method=method,
        settings={**given, **({"iterations": len(history)} if history else {}), **chosen},
        history=tuple(history),
        uncertainty=None if uncertainty is None else problem.inside_support(uncertainty) * problem.attenuation,
        reference=None if problem.reference is None else problem.feasible(problem.reference) * problem.attenuation,
        data_residual=misfit * problem.attenuation * problem.pixel_size,
    )
