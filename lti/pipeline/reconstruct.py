"""From a scan to a result: plan, run, judge. Every decision is taken here once, in the order of this file."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from lti.calibration.diagnosis import diagnose
from lti.calibration.findings import Findings
from lti.core.equivalence import simplest
from lti.core.errors import InputError, positive_number
from lti.core.geometry import Geometry
from lti.core.grid import Grid
from lti.core.memory import memory_capped, require_memory
from lti.core.options import ModelOptions, Options
from lti.core.reconstruction import Reconstruction
from lti.core.scan import Constraints, Detail, Scan
from lti.core.thick_slices import squashed
from lti.methods.registry import CLASSICAL, DEFAULT_MODEL, METHODS, Method
from lti.networks.selection import method_of, named_model
from lti.pipeline import choose
from lti.pipeline.blocks import Block, divide, written_parts
from lti.pipeline.extent import chosen_slab, parse_region, parse_thickness, solved_region
from lti.pipeline.judge import judge
from lti.pipeline.neighbours import is_volume
from lti.pipeline.plan import Plan
from lti.pipeline.run import joined, run_blocks
from lti.pipeline.tiles.layout import is_small_part, lay_out
from lti.problem.levels import estimate_levels, is_signed
from lti.problem.source import InMemory, Redescribed, Source, sampled_rows, views_in_use
from lti.region.region import Region
from lti.region.support import support_mask
from lti.region.thick import squashed_region, with_cubes

_OVERLAP = 4
"""Slices on each side of a block, where the rays couple them and the method asks for no more."""
_MOST_VOXELS = 1e11
_MOST_LINKED_VALUES = 1.25e8
"""In all the arrays of one slice. A stack of larger slices is taken one by one."""


def reconstruct(
    scan: Scan,
    method: str = "auto",
    grid: Grid | None = None,
    model: Any = None,
    support: Any = None,
    adapt: float | None = None,
    **options: Any,
) -> Reconstruction:
    """Reconstruct a scan, on its own device and in its own dtype. The scan is never altered.

    Parameters
    ----------
    scan : Scan
        From ``lti.load`` or ``lti.Scan``. Its ray weights count in every method.
    method : str
        ``"auto"``, or a name that ``lti methods`` lists.
    grid : Grid, optional
        By default the one that the file suggests, or one pixel a detector bin.
    model : str, Path or model, optional
        A shipped model's name, a ``.safetensors`` file, or what ``load_model`` returned.
    support : array or file, shape (row, col) or (slice, row, col), optional
        False where the object is known to be absent. The image is zero there.
    adapt : float, optional
        Minutes in which to fine-tune the model on a volume's own well-measured planes. The new weights are used,
        and returned as the result's ``model``, only if they predict withheld views better.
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
    with memory_capped(options.pop("memory", None)):
        shape = grid.shape if isinstance(grid, Grid) and grid.ndim == 3 and "region" not in options else ()
        _require_result(scan, shape)
        plan = make_plan(source, method, grid, model, options, support=support, adapt=adapt)
        _require_result(scan, ((count := len(plan.slices)), *plan.result_grid.shape[-2:]))
        result = joined(*run_blocks(plan, source))
    warnings = (*plan.warnings, *judge(plan, source.sample, result.residual))
    result = replace(result, warnings=warnings, model=plan.adapted)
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
    given = None if model is None else named_model(model, DEFAULT_MODEL)
    choose.check_options(method, given, options)
    model = named_model(given, DEFAULT_MODEL) if is_auto else given
    method, settings = method_of(model.network) if is_auto else method, {**options, "model": model}
    if source.geometry.couples_rows:
        choose.check_takes_volumes(method, model, options)
        settings["volume"] = True

    source, plan = examined(source, grid, method, thickness, support, device, "nonnegative" in options)
    window = None if tuple(map(len, wanted[1:])) == grid.shape[-2:] else wanted[1:]
    plan = replace(plan, window=window, blocks=(Block(range(0), wanted[0], range(0)),))
    is_compared = is_auto and METHODS[method].is_compared
    reason = choose.outside_the_models_range(plan, given is not None) if is_compared else None
    plan, links = _with_method(source, plan, method, settings)
    if is_compared:
        classical, plain_links = _with_method(source, plan, CLASSICAL, {"volume": plan.constraints.linked} | settings)
        if reason is None:
            learned, baseline = choose.withheld_errors(source, [plan, classical])
            ratio = learned / baseline if baseline else 1.0
            reason = f"its error on withheld views is {ratio:.2f} times that of {CLASSICAL}"
            if is_kept := ratio <= choose.TOLERATED_RATIO:
                plan = plan.noting(Detail(f"auto took {method}: {reason}."))
            reason = None if is_kept else f"the model {model.name} does not suit this scan, as {reason}"
        if reason is not None:
            plan, links = classical.noting(f"auto took {CLASSICAL}: {reason}."), plain_links
    unused = sorted(set(options) - choose.option_names(METHODS[plan.method].options))
    plan = plan.noting(*(f"{name} is not an option of {plan.method}, and was not used." for name in unused), *links)
    return plan if adapt is None else choose.with_adapted_model(source, plan, adapt)


def examined(
    source: Source,
    grid: Grid,
    method: str = CLASSICAL,
    thickness: float | str | None = None,
    support: Any = None,
    device: str | None = None,
    is_sign_given: bool = False,
    is_simplified: bool = True,
) -> tuple[Source, Plan]:
    """The source under its simplest geometry, and a first plan: the levels, the sign, the region and the diagnosis."""
    declared, views = METHODS[method], views_in_use(source.sample)
    if source.sample.weights is not None and not source.sample.weights.any():
        raise InputError("every ray has a weight of 0, so there is nothing to reconstruct from")
    if grid.stretch != 1:
        return _examined_in_thick_slices(source, grid, method, thickness, support, device, is_sign_given)
    wedge, geometry = (
        source.geometry.views(views).wedge,
        simplest(source.geometry, grid) if is_simplified else source.geometry,
    )
    source = source if geometry is source.geometry else Redescribed(source, geometry)
    image = Region.of(geometry, grid, source.row_count)
    wanted = source.slices or range(image.shape[0])
    if math.prod(grid.shape) > _MOST_VOXELS and is_simplified:
        sides = "x".join(map(str, grid.shape))
        raise InputError(f"a volume of {sides} is past the limit of {_MOST_VOXELS:.0e} voxels: choose a smaller --size")
    divide(
        wanted, image, geometry, min(declared.images_held, 10), 0, _has_tiles(declared, geometry)
    )  # Refuses at once.
    sample = _on_device(source.sample, device).views(views)
    levels, known = estimate_levels(sample), Constraints(signed=not is_sign_given and is_signed(sample))
    findings = Findings(list(sample.notes), list(sample.warnings))
    if known.signed:
        findings.note("the data lie far below zero, so the image may be negative too.")

    region = replace(image, mask=support_mask(support, grid.shape, wanted, image.shape[0]))
    slab = chosen_slab(source.overview, region, thickness, findings)
    if declared.is_direct:  # It solves nothing, so what lies outside the image does it no harm.
        region = replace(region, slab=slab)
    else:
        region = region.upright(geometry.views(views), issubclass(declared.options, ModelOptions))
        region = solved_region(source.overview, region, slab, findings)
    faults = diagnose(source, slab)
    notes, warnings = tuple(findings.notes), (*findings.warnings, *faults)
    return source, Plan(
        method, Options(), grid, geometry, wedge, views, region, levels, known, device, notes, warnings, (), not faults
    )


def _examined_in_thick_slices(
    source: Source, grid: Grid, method: str, thickness: Any, support: Any, device: str | None, is_sign_given: bool
) -> tuple[Source, Plan]:
    """The scan is examined in its true space, and then solved in the one where the voxels are cubes."""
    mask = support_mask(support, grid.shape, source.slices or range(grid.shape[0]), grid.shape[0])
    outline = None if mask is None else mask.any(0)
    source, plan = examined(source, with_cubes(grid), method, thickness, outline, device, is_sign_given, False)
    region = replace(squashed_region(plan.region, grid), mask=mask)
    plan = replace(plan, grid=grid, geometry=squashed(plan.geometry, grid.stretch), region=region)
    sample = plan.rays(source.sample, sampled_rows(source.row_count, source.geometry))
    return source, replace(plan, levels=estimate_levels(replace(sample, levels=None)))


def _has_tiles(method: Method, geometry: Geometry) -> bool:
    return geometry.couples_rows and (method.is_direct or method.finer is not None)


def _with_method(source: Source, plan: Plan, method: str, settings: Mapping[str, Any]) -> tuple[Plan, list[str]]:
    """The plan after the method has taken its own decisions, with its blocks. Also notes on how slices are linked."""
    declared, region, notes = METHODS[method], plan.region, []
    # A method settles on a few slices, so it is told where any slice may hold matter.
    anywhere = replace(region, mask=None if region.mask is None else region.mask.any(0, keepdim=True))
    anywhere = None if plan.geometry.couples_rows else anywhere.support()
    sample = replace(source.sample, levels=plan.levels, constraints=replace(plan.constraints, support=anywhere))
    options = choose.settled_options(method, settings, sample.views(plan.views).to(plan.device), plan)
    (overlap, linked, is_whole), held, unrelated = declared.coupling(options), declared.images_held, False
    if plan.geometry.couples_rows:
        overlap, linked, held = 0 if declared.is_direct else _OVERLAP, True, declared.volumes_held
    elif not overlap or source.row_count == 1:
        linked = False
    elif held * math.prod(region.grid.shape) > _MOST_LINKED_VALUES:
        linked, notes = False, ["slices this large are taken without their neighbours. Use --bin 2 to link them."]
    elif not linked:
        are_neighbours = is_volume(source)
        unrelated = not are_neighbours and source.sample.levels is None
        if linked is None and (linked := are_neighbours):
            notes = [Detail("the slices are neighbours, and inform each other. Use --set linked=false to part them.")]
        elif declared.coupling(options).linked is None:
            notes = ["the slices look unrelated, and were taken one by one. Use --set linked=true to join them."]
    known, wanted = (
        replace(plan.constraints, linked=bool(linked), unrelated=unrelated),
        (plan.slices, *(plan.window or map(range, region.shape[1:]))),
    )
    plan = replace(plan, method=method, options=options, constraints=known, tiling=None)
    has_tiles = _has_tiles(declared, plan.geometry) and declared.has_tiles(options)
    blocks = divide(wanted[0], region, plan.geometry, held, None if is_whole else overlap * bool(linked), has_tiles)
    if blocks and not (has_tiles and plan.window and not declared.is_direct and is_small_part(region, wanted)):
        return replace(plan, blocks=blocks), notes
    tiling = lay_out(region, plan.geometry.views(plan.views), wanted, declared)
    return replace(plan, blocks=written_parts(wanted), tiling=tiling), notes


def _on_device(scan: Scan, device: str | None) -> Scan:
    try:
        return scan.to(device)
    except (RuntimeError, AssertionError, TypeError, ImportError) as error:
        raise InputError(f"cannot use --device {device}: {str(error).strip().splitlines()[0][:150]}") from error
