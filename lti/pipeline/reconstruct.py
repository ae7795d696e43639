"""From a scan to a result: plan, run, judge. Every decision is taken here once, in the order of this file."""

import math
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch

from lti.core.devices import chosen_device
from lti.core.errors import InputError, positive_number, wants_gradient
from lti.core.grid import Grid
from lti.core.memory import fitting_device, memory_capped, require_memory
from lti.core.options import ModelOptions
from lti.core.reconstruction import Reconstruction
from lti.core.scan import Detail, Scan
from lti.io.inputs import inputs_collected
from lti.methods.registry import CLASSICAL, DEFAULT_MODEL, METHODS, method_named
from lti.networks.selection import method_of, named_model
from lti.pipeline import choose
from lti.pipeline.division import can_be_tiled, divided, is_too_large_to_link
from lti.pipeline.examine import examined
from lti.pipeline.extent import parse_region, parse_thickness
from lti.pipeline.gradients import refusing_gradients
from lti.pipeline.judge import judge
from lti.pipeline.neighbours import is_volume
from lti.pipeline.plan import Plan, moved
from lti.pipeline.reference import image_lattice, with_reference
from lti.pipeline.run import joined, run_blocks
from lti.pipeline.support import with_fitted_support
from lti.problem.source import InMemory, Source
from lti.reference.reading import read_reference

_FLOAT32_PEAKS = (1e-12, 1e12)
"""The largest line integrals whose sums of squares stay within float32's range."""


def reconstruct(
    scan: Scan,
    method: str = "auto",
    grid: Grid | None = None,
    model: Any = None,
    support: Any = None,
    adapt: float | None = None,
    device: str | None = None,
    reference: Any = None,
    **options: Any,
) -> Reconstruction:
    """Reconstruct a scan, on its own device. The scan is never altered.

    The result has the scan's dtype. ``auto`` and the methods with a model of lti compute in float32, and the others
    in that dtype.

    Parameters
    ----------
    scan : Scan
        From ``lti.load`` or ``lti.Scan``. Its ray weights count in every method.
    method : str
        ``"auto"``, or a name that ``lti methods`` lists.
    grid : Grid, optional
        By default the one that the file suggests, or one pixel a detector bin.
    model : str, Path or model, optional
        A shipped model's name, a ``.safetensors`` file, or what ``load_model`` returned. For ``plug-and-play``
        it is a ``denoiser(x[batch, 1, row, col], sigma)``.
    support : array or file, shape (row, col) or (slice, row, col), optional
        False where the object is known to be absent. The image is zero there.
    adapt : float, optional
        Minutes in which to fine-tune the model on a volume's own well-measured planes. The new weights are used,
        and returned as the result's ``model``, only if they predict withheld views better.
    device : str, optional
        Where to work instead, such as ``"cuda"``, or ``"auto"`` for a GPU if there is one. The result comes back to
        the scan's device.
    reference : array, Reconstruction or file, optional
        An earlier image of the object, or its CAD model as an STL file, in any pose. An array has the image's voxel
        size. It is registered to the views, and used only if it helps to predict withheld ones.
    **options
        ``thickness``, ``region`` and ``memory`` as in the command's flags, and those of the method.
        ``weight`` and ``iterations`` are chosen from the data when left out.

    Returns
    -------
    Reconstruction
        With images ``[..., row, col]`` in attenuation per unit length. Its ``settings`` say what was chosen, its
        ``notes`` why, and its ``warnings`` whether to distrust it.

    Raises
    ------
    InputError
        For an unknown method, option or model, a grid or support that does not fit, or work that exceeds the memory.

    Examples
    --------
    >>> grid, geometry = lti.Grid((32, 32)), lti.ParallelBeam(np.arange(-60, 61, 3), 46)
    >>> disc = 1.0 * (np.hypot(*grid.refined(2).coordinates()) < 10)
    >>> scan = lti.Scan(lti.Radon(geometry, grid.refined(2))(disc), geometry, grid)
    >>> result = lti.reconstruct(scan, "tv", support=np.hypot(*grid.coordinates()) < 12)
    >>> round(float(result.image[16, 16]), 1)
    1.0
    """
    if not isinstance(scan, Scan):
        raise InputError(f"reconstruct takes a Scan, not {type(scan).__name__}: use lti.load or lti.Scan")
    source = InMemory(scan)
    device = None if device is None else chosen_device(device, scan.sinogram.dtype)
    with (
        memory_capped(options.pop("memory", None)),
        fitting_device(device or str(scan.sinogram.device)),
        inputs_collected() as read,
    ):
        shape = grid.shape if isinstance(grid, Grid) and grid.ndim == 3 and "region" not in options else ()
        _require_result(scan, shape)
        plan = make_plan(source, method, grid, model, options, device, support, adapt, reference)
        _require_result(scan, ((count := len(plan.slices)), *plan.result_grid.shape[-2:]))
        is_tracked = scan.sinogram.requires_grad or wants_gradient(scan.sinogram)  # Also under no_grad.
        is_cut = is_tracked and not (METHODS[plan.method].is_differentiable and plan.tiling is None)
        result = joined(*run_blocks(plan, InMemory(scan.with_rays(torch.Tensor.detach)) if is_cut else source))
    if wants_gradient(scan.sinogram) and not wants_gradient(result.image):
        result = refusing_gradients(result, scan.sinogram)
    warnings = (*plan.warnings, *judge(plan, source.sample, result.residual))
    inputs = (*scan.inputs, *sorted(path.absolute() for path in read))
    result = replace(result, warnings=warnings, model=plan.adapted, inputs=inputs)
    if count != source.row_count:
        return result
    return result.with_tensors(lambda values: values.reshape(*scan.sinogram.shape[:-2], *values.shape[-2:]))


def _require_result(scan: Scan, shape: tuple[int, ...]) -> None:
    needed, sides = 4 * scan.sinogram.element_size() * math.prod(shape), "x".join(map(str, shape))
    require_memory(needed, f"a result of {sides} pixels", "the command lti reconstruct streams it to a file")


def make_plan(
    sample: Scan | Source,
    method: str,
    grid: Grid | None,
    model: Any,
    options: Mapping[str, Any],
    device: str | None = None,
    support: Any = None,
    adapt: float | None = None,
    reference: Any = None,
) -> Plan:
    """Take every decision about a scan, or about a file that is read in parts."""
    source = InMemory(sample) if isinstance(sample, Scan) else sample
    options, is_auto = dict(options), method == "auto"

    # Cheap refusals come first.
    grid = (source.sample.grid or source.geometry.default_grid()) if grid is None else grid
    if not isinstance(grid, Grid):
        raise InputError(f"grid must be a Grid, such as lti.Grid((256, 256), pixel_size=1.0), not {grid!r}")
    source.geometry.check_grid(grid)
    model, thickness = options.pop("model", model), parse_thickness(options.pop("thickness", None))
    slices = source.slices or range((source.row_count, *grid.shape)[-3])
    wanted = parse_region(options.pop("region", None) or ":,:", slices, grid.shape)
    if thickness is not None and support is not None:
        raise InputError("--support and --thickness both say where the object lies: give one of them")
    adapt = None if adapt is None else positive_number("--adapt", adapt)
    takes_ours = is_auto or issubclass(method_named(method).options, ModelOptions)
    if reference is not None and not (is_auto or method_named(method).takes_reference):
        raise InputError(f"--method {method} takes no --reference: leave the method to auto")
    known = None if reference is None else read_reference(reference, image_lattice(source, grid))
    given = named_model(model, DEFAULT_MODEL) if takes_ours and model is not None else model
    choose.check_options(method, given, options)
    model = named_model(given, DEFAULT_MODEL) if is_auto else given
    method, settings = (
        method_of(model.network) if is_auto else method,
        options | ({} if model is None else {"model": model}),
    )
    if source.geometry.couples_rows:
        choose.check_takes_volumes(method, model, options)
        settings["volume"] = True

    dtype = _working_dtype(source, takes_ours)
    source, plan = examined(source, grid, method, thickness, support, device, "nonnegative" in options, dtype=dtype)
    plan = replace(plan, window=None if tuple(map(len, wanted[1:])) == grid.shape[-2:] else wanted[1:])
    plan, links = _with_method(source, with_fitted_support(source, plan), method, settings)
    if is_auto and METHODS[method].is_compared:
        plan, links = _learned_or_classical(source, plan, links, settings, is_tested=given is not None)
    if known is not None:
        plan = with_reference(source, plan, taking_a_reference(source, plan, settings), known)
    if is_auto and plan.method != CLASSICAL and plan.wedge.is_complete:
        plan = plan.noting(
            "no direction is missing, so the network only removes noise and fills in between the views. "
            "Use --method fbp or tv for an image without it."
        )
    unused = sorted(set(options) - choose.option_names(METHODS[plan.method].options))
    plan = plan.noting(*(f"{name} is not an option of {plan.method}, and was not used." for name in unused), *links)
    return divided(plan if adapt is None else choose.with_adapted_model(source, plan, adapt), wanted[0])


def taking_a_reference(source: Source, plan: Plan, settings: Mapping[str, Any] | None = None) -> Plan:
    if METHODS[plan.method].takes_reference:
        return plan
    return _with_method(source, plan, CLASSICAL, {"volume": plan.constraints.linked, **(settings or {})})[0]


def _learned_or_classical(
    source: Source, learned: Plan, links: list[str], settings: Mapping[str, Any], is_tested: bool
) -> tuple[Plan, list[str]]:
    """The default model runs wherever it has the views and the pixels. One that the user names must pass a test."""
    reason = choose.outside_the_models_range(learned)
    if reason is None and not is_tested:
        return learned, links
    classical, plain_links = _with_method(
        source, learned, CLASSICAL, {"volume": learned.constraints.linked, **settings}
    )
    if reason is None:
        error, baseline = choose.withheld_errors(source, [learned, classical])
        ratio = error / baseline if baseline else 1.0
        evidence = f"its error on withheld views is {ratio:.2f} times that of {CLASSICAL}"
        if ratio <= choose.TOLERATED_RATIO:
            return learned.noting(Detail(f"auto took {learned.method}: {evidence}.")), links
        reason = f"the model {Path(settings['model'].name).name} does not suit this scan, as {evidence}"
    return classical.noting(f"auto took {CLASSICAL}: {reason}."), plain_links


def _working_dtype(source: Source, has_network: bool) -> torch.dtype | None:
    """Neither a file's data nor a network's weights need float64, which takes several times as long."""
    least, most = _FLOAT32_PEAKS
    is_enough = has_network or not isinstance(source, InMemory)
    return torch.float32 if is_enough and least < source.sample.sinogram.detach().abs().max() < most else None


def _with_method(source: Source, plan: Plan, method: str, settings: Mapping[str, Any]) -> tuple[Plan, list[str]]:
    """The plan after the method has taken its own decisions. Also notes on how slices are linked."""
    declared, region, notes = METHODS[method], plan.region, []
    # A method settles on a few slices, so it is told where any slice may hold matter.
    widest = replace(region, mask=None if region.mask is None else region.mask.any(0, keepdim=True))
    anywhere = None if plan.geometry.couples_rows else widest.support()
    sample = replace(source.sample, levels=plan.levels, constraints=replace(plan.constraints, support=anywhere))
    options = choose.settled_options(method, settings, moved(sample.views(plan.views), plan.device, plan.dtype), plan)
    (overlap, linked, _), unrelated = declared.coupling(options), False
    has_tiles = can_be_tiled(declared, plan.geometry, source.row_count) and declared.has_tiles(options)
    if plan.geometry.couples_rows:
        linked = True
    elif not overlap or source.row_count == 1:
        linked = False
    elif is_too_large_to_link(declared, region) and not has_tiles:
        linked, notes = False, ["slices this large are taken without their neighbours. Use --bin 2 to link them."]
    elif not linked:
        are_neighbours = is_volume(source)
        unrelated = not are_neighbours and source.sample.levels is None
        if linked is None and (linked := are_neighbours):
            notes = [Detail("the slices are neighbours, and inform each other. Use --set linked=false to part them.")]
        elif declared.coupling(options).linked is None:
            notes = ["the slices look unrelated, and were taken one by one. Use --set linked=true to join them."]
    known = replace(plan.constraints, linked=bool(linked), unrelated=unrelated)
    return replace(plan, method=method, options=options, constraints=known), notes
