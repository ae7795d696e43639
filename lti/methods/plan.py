"""Decides once how a scan is reconstructed, then runs that on any of its slices."""

import sys
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

import torch

from lti.core.errors import InputError
from lti.core.geometry import Geometry
from lti.core.grid import Grid
from lti.core.memory import require_memory
from lti.core.progress import steps
from lti.core.reconstruction import Reconstruction
from lti.core.scan import Levels, Scan
from lti.methods.auto import choose
from lti.methods.cascade import CascadeOptions
from lti.methods.field import cropped, working_grid
from lti.methods.options import ModelOptions, Options
from lti.methods.registry import METHODS, Method, method_named
from lti.preprocess.levels import estimate_levels, spread_over

_MOST_SLICES_A_BATCH = 8
_BATCH_BYTES = 2e9
_BYTES_A_RAY = 200
_SINOGRAMS_HELD = 16
_TRIAL_SLICES = 3


@dataclass(frozen=True)
class Plan:
    """One method, weight and scale for all the slices of a scan."""

    method: str
    options: Options
    grid: Grid
    working_grid: Grid
    levels: Levels
    batch_size: int
    notes: tuple[str, ...]
    device: str | None = None
    """Where to work, if not where the scan is. Results come back to the scan's device."""

    def run(self, scan: Scan) -> Reconstruction:
        """Reconstruct one batch of slices ``[slice, angle, detector]``."""
        moved = replace(scan, levels=self.levels, sinogram=scan.sinogram.to(self.device))
        result = METHODS[self.method].run(moved, self.working_grid, self.options)
        result = result.with_tensors(lambda values: values.to(scan.sinogram.device))
        return replace(cropped(result, self.grid), notes=(*self.notes, *result.notes), unit=scan.unit)


def reconstruct(
    scan: Scan, method: str = "auto", grid: Grid | None = None, model: Any = None, **options: Any
) -> Reconstruction:
    """Reconstruct a scan, on its own device and in its own dtype.

    ``grid`` defaults to the one that the file suggests, or to one pixel a detector bin. ``model`` is a shipped
    model's name or a file. ``lti methods`` lists the methods and their ``options``; ``weight`` and ``iterations``
    are chosen from the data when left out, and the result's ``settings`` say how.
    """
    if not isinstance(scan, Scan):
        raise InputError(f"reconstruct takes a Scan, not {type(scan).__name__}: use lti.load or lti.Scan")
    slices = scan.sinogram.reshape(-1, *scan.geometry.shape)
    plan = make_plan(replace(scan, sinogram=slices[spread_over(range(len(slices)))]), method, grid, model, options)
    require_memory(
        4 * slices.element_size() * len(slices) * plan.grid.shape[0] * plan.grid.shape[1],
        f"a result of {len(slices)} slices",
        "the command lti reconstruct streams them to a file",
    )
    batches = slices.split(min(plan.batch_size, len(slices)))
    numbers = steps("slices", len(batches)) if len(batches) > 1 else [0]
    parts = [plan.run(replace(scan, sinogram=batches[number])) for number in numbers]
    result = joined(parts, [float(batch.detach().norm()) for batch in batches])
    return result.with_tensors(lambda values: values.reshape(*scan.sinogram.shape[:-2], *values.shape[-2:]))


def make_plan(
    sample: Scan, method: str, grid: Grid | None, model: Any, options: Mapping[str, Any], device: str | None = None
) -> Plan:
    """``sample`` is the scan, or slices that stand for it. Cheap checks come first."""
    grid = sample.default_grid() if grid is None else grid
    if not isinstance(grid, Grid):
        raise InputError(f"grid must be a Grid, such as lti.Grid((256, 256), pixel_size=1.0), not {grid!r}")
    options = dict(options)
    model = options.pop("model", model)
    _batch_size(METHODS["cascade"] if method == "auto" else method_named(method), sample.geometry, grid)
    sample.geometry.check_grid(grid)
    check_options(method, model, options)

    sample = sample if device is None else _on_device(sample, device)
    levels, notes = estimate_levels(sample), list(sample.notes)
    working = working_grid(sample, grid)
    if working != grid:
        rows, columns = working.shape
        notes.append(f"the object is wider than the image: solved on {rows}x{columns} pixels, then cropped")
    if method == "auto":
        hardening = CascadeOptions.parse("auto", {"hardening": options.get("hardening", True)}).hardening
        method, reason = choose(replace(_strongest_slices(sample), levels=levels), working, model, hardening)
        notes.append(f"auto took {method}: {reason}")
        known = _names(METHODS[method].options)
        notes += [f"{name} is not an option of {method}, and was not used" for name in options if name not in known]
        options = {name: value for name, value in options.items() if name in known}
    chosen = METHODS[method]
    if issubclass(chosen.options, ModelOptions):
        options["model"] = model
    parsed = chosen.options.parse(method, options)
    batch_size = sys.maxsize if getattr(parsed, "volume", False) else _batch_size(chosen, sample.geometry, working)
    return Plan(method, parsed, grid, working, levels, batch_size, tuple(notes), device)


def joined(parts: Sequence[Reconstruction], data_norms: Sequence[float]) -> Reconstruction:
    """The batches of one plan as one result. Settings and history are those of the batch with most signal."""
    main = parts[max(range(len(parts)), key=data_norms.__getitem__)]
    images: dict[str, Any] = {name: torch.cat([part.tensors()[name] for part in parts]) for name in main.tensors()}
    images["meshes"] = tuple(mesh for part in parts for mesh in part.meshes)
    return replace(main, residual=joined_residual([part.residual for part in parts], data_norms), **images)


def joined_residual(residuals: Sequence[float], data_norms: Sequence[float]) -> float:
    total = sum(norm**2 for norm in data_norms)
    return (
        (sum((r * norm) ** 2 for r, norm in zip(residuals, data_norms, strict=True)) / total) ** 0.5 if total else 0.0
    )


def check_options(method: str, model: Any, options: Mapping[str, Any]) -> None:
    if method != "auto":
        method_named(method).options.parse(method, options)
        if model is not None and not issubclass(METHODS[method].options, ModelOptions):
            raise InputError(f"--method {method} takes no --model")
        return
    candidates = [METHODS[name].options for name in ("cascade", "tv", "lti")]
    for name, value in options.items():
        next((c for c in candidates if name in _names(c)), candidates[0]).parse("auto", {name: value})


def _on_device(scan: Scan, device: str) -> Scan:
    try:
        return scan.to(device)
    except (RuntimeError, AssertionError, TypeError, ImportError) as error:
        raise InputError(f"cannot use --device {device}: {str(error).strip().splitlines()[0][:150]}") from error


def _names(options: type[Options]) -> set[str]:
    return {item.name for item in fields(options)}


def _strongest_slices(scan: Scan) -> Scan:
    """A few slices spread over the half of the scan that has the most signal."""
    slices = scan.sinogram.detach().reshape(-1, *scan.geometry.shape)
    strong = slices.flatten(1).norm(dim=1).argsort(descending=True)[: max(_TRIAL_SLICES, len(slices) // 2)]
    return replace(scan, sinogram=slices[strong[:: -(-len(strong) // _TRIAL_SLICES)]])


def _batch_size(method: Method, geometry: Geometry, grid: Grid) -> int:
    """As many slices as fill the projector's lanes within a fixed budget, so that no result depends on the machine."""
    rays, (rows, columns) = geometry.shape[0] * geometry.shape[1], grid.shape
    a_slice = 4 * (method.images_held * rows * columns + _SINOGRAMS_HELD * rays)
    size = _MOST_SLICES_A_BATCH if _MOST_SLICES_A_BATCH * a_slice <= _BATCH_BYTES else 1
    needed = size * a_slice + _BYTES_A_RAY * rays + 100 * rows * columns
    require_memory(needed, f"an image of {rows}x{columns} from {rays:,} rays", "choose a smaller --size, or --bin")
    return size
