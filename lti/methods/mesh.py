"""Reconstruction on a triangle mesh: the user's, or one that is fitted to the object's edges."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Literal

import numpy as np
import torch

from lti.core.errors import InputError
from lti.core.grid import Grid
from lti.core.mesh import MAX_TRIANGLES, Mesh, MeshImage
from lti.core.reconstruction import Reconstruction
from lti.core.scan import Scan
from lti.io.meshes import read_mesh
from lti.methods import mesh_solvers, tv
from lti.methods.options import Options, option
from lti.methods.problem import Problem
from lti.methods.result import finished
from lti.operators.mesh import MeshRadon, rasterise
from lti.solvers.mesh_adaptation import MeshFit

_MOST_TSVD_TRIANGLES = 4000
_FEW_RAYS = 1000
_FIRST_TRIANGLES = 72
_GROWTH = 0.5


@dataclass(frozen=True)
class MeshOptions(Options):
    weight: float | None = option(None, "of TV as in tv; for tsvd, the smallest singular value kept over the largest")
    solver: Literal["tv", "tsvd", "naive"] = option("tv", "tv, tsvd or naive")
    mesh: Any = option(None, "a file that meshio reads, a Mesh, or uniform; left out, it is fitted to the object")
    triangles: int | None = option(None, "the most in a mesh that is made here; left out, 8000, or 1000 for tsvd")


def mesh(scan: Scan, grid: Grid, options: MeshOptions) -> Reconstruction:
    """Constant attenuation in each triangle of a mesh that follows the edges (-o part.vtu)."""
    problem = Problem.of(scan, grid)
    most = (1000 if options.solver == "tsvd" else 8000) if options.triangles is None else options.triangles
    if not 2 <= most <= MAX_TRIANGLES:
        raise InputError(f"triangles must be from 2 to {MAX_TRIANGLES:,}, not {most}")
    given = _given_mesh(options.mesh, grid, most)
    if options.solver == "tsvd" and (len(given.triangles) if given else most) > _MOST_TSVD_TRIANGLES:
        raise InputError(f"solver=tsvd takes at most {_MOST_TSVD_TRIANGLES} triangles: use fewer, or solver=tv")
    guides = tv.minimise_tv(problem, tv.automatic_weight(problem))[0]
    misfits = torch.maximum(1.1 * problem.residual(guides), 1.02 * problem.misfit)

    found, images = [], []
    for sinogram, guide, misfit in zip(problem.data.double().cpu(), guides.cpu().numpy(), misfits, strict=True):
        data, fit = sinogram.flatten().numpy(), MeshFit(guide)

        def is_fitted(mesh: Mesh, data: np.ndarray = data, fit: MeshFit = fit, misfit: float = float(misfit)) -> bool:
            return np.mean((MeshRadon(problem.geometry, mesh).matrix @ fit.means(mesh) - data) ** 2) <= misfit**2

        chosen = given or adapted_mesh(fit, most, is_fitted)
        values, weight, history = _solve(problem, data, chosen, fit.means(chosen), options)
        images.append(rasterise(chosen, values, problem.grid))
        found.append(MeshImage(chosen.scaled(grid.pixel_size), values * float(problem.attenuation[0])))
    source = options.mesh if options.mesh is None or isinstance(options.mesh, str) else str(options.mesh)
    settings = {"weight": weight, "mesh": source, "triangles": max(len(image.values) for image in found)}
    x = torch.from_numpy(np.stack(images)).to(problem.data)
    return replace(finished("mesh", problem, x, options, history, settings), meshes=tuple(found))


def adapted_mesh(fit: MeshFit, most: int, is_enough: Callable[[Mesh], bool] = lambda _: False) -> Mesh:
    """Refine and move a coarse mesh until ``is_enough``, or until it has ``most`` triangles."""
    mesh = Mesh.uniform(Grid(fit.image.shape), min(_FIRST_TRIANGLES, most // 2))
    while len(mesh.triangles) < most - 1 and not is_enough(mesh):
        finer = fit.split(mesh, min(most - len(mesh.triangles), max(2, round(_GROWTH * len(mesh.triangles)))))
        if len(finer.triangles) == len(mesh.triangles):
            break
        mesh = fit.improved(finer, 2)
    return fit.improved(mesh, 4)


def _given_mesh(given: Any, grid: Grid, triangles: int) -> Mesh | None:
    """In pixels."""
    if given is None or given == "auto":
        return None
    if given == "uniform":
        return Mesh.uniform(Grid(grid.shape), triangles)
    if not isinstance(given, Mesh | str | Path):
        raise InputError(f"mesh must be a file, a Mesh or uniform, not {type(given).__name__}")
    return (given if isinstance(given, Mesh) else read_mesh(Path(given))).scaled(1 / grid.pixel_size)


def _solve(
    problem: Problem, data: np.ndarray, mesh: Mesh, start: np.ndarray, options: MeshOptions
) -> tuple[np.ndarray, float, list[float]]:
    matrix = MeshRadon(problem.geometry, mesh).matrix
    if not matrix.nnz:
        raise InputError("no ray crosses the mesh: its coordinates are in the scan's unit, with the axis at 0")
    if options.solver == "naive":
        return mesh_solvers.naive(matrix, data, options.iterations or 1000), 0.0, []
    if options.solver == "tsvd":
        return *mesh_solvers.truncated_svd(matrix, data, mesh.areas, options.weight), []
    weight = float(problem.chosen_weight(options.weight, 0.5 * tv.automatic_weight(problem)).mean())
    if options.weight is None and len(data) < _FEW_RAYS:
        weight = mesh_solvers.cross_validated_weight(matrix, data, mesh, weight)
    values, history = mesh_solvers.smoothed_tv(matrix, data, mesh, weight, start, options.iterations or 150)
    return values, problem.physical_weight(torch.tensor(weight)), history
