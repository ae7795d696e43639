"""From a scan to a result: plan, run, judge. Every decision is taken here once, in the order of this file."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from torch import Tensor

from lti.core.errors import InputError, positive_number
from lti.core.grid import Grid
from lti.core.memory import require_memory
from lti.core.options import Options
from lti.core.reconstruction import Reconstruction
from lti.core.scan import Constraints, Scan
from lti.methods.cascade import DEFAULT_MODEL
from lti.methods.registry import METHODS, method_named
from lti.networks.selection import NamedModel, method_of, named_model
from lti.pipeline.choose import FALLBACK, check_options, notes_of_auto, outside_the_models_range, settled_options
from lti.pipeline.field import choose_field
from lti.pipeline.judge import judge
from lti.pipeline.layout import SliceLayout, rows_to_adapt_on, slice_layout
from lti.pipeline.plan import Block, Plan, batch_size
from lti.pipeline.run import joined, run_blocks
from lti.pipeline.self_check import self_check
from lti.pipeline.sign import is_signed
from lti.pipeline.source import InMemory, Source
from lti.pipeline.support import support_mask
from lti.pipeline.three_d.planning import check_runs_in_3d, plan_volume, wanted_slices
from lti.preprocess.levels import estimate_levels

_TRIAL_SLICES = 3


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
        ``thickness``, that of a flat sample as in ``--thickness``, and those of the method.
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
    plan = make_plan(source, method, grid, model, options, support=support, adapt=adapt)
    count, (rows, columns) = sum(len(block.slices) for block in plan.blocks), plan.grid.shape[-2:]
    needed = 4 * scan.sinogram.element_size() * count * rows * columns
    require_memory(needed, f"a result of {count} slices", "the command lti reconstruct streams them to a file")

    parts, norms = run_blocks(plan, source)
    strongest = int(np.argmax(norms))
    block = plan.blocks[strongest]
    warnings = judge(plan.for_block(block), source.read(block.rows), parts[strongest])
    result = replace(joined(parts, norms), warnings=(*plan.warnings, *warnings), model=plan.adapted)
    if count != source.row_count:
        return result
    return result.with_tensors(lambda values: values.reshape(*scan.sinogram.shape[:-2], *values.shape[-2:]))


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
    sample, options = source.sample, dict(options)

    # Cheap refusals come first.
    grid = (sample.grid or source.geometry.default_grid()) if grid is None else grid
    if not isinstance(grid, Grid):
        raise InputError(f"grid must be a Grid, such as lti.Grid((256, 256), pixel_size=1.0), not {grid!r}")
    source.geometry.check_grid(grid)
    is_3d = grid.ndim == 3
    if not is_3d:
        batch_size(method_named("cascade" if method == "auto" else method), sample.geometry, grid)
    model, thickness = options.pop("model", model), options.pop("thickness", None)
    adapt = None if adapt is None else positive_number("--adapt", adapt)
    model = None if model is None else named_model(model, DEFAULT_MODEL)
    check_options(method, model, options)
    if is_3d:
        check_runs_in_3d(method, options, model)
    wanted = source.slices if not is_3d else wanted_slices(source, grid)
    mask = support_mask(support, grid.shape, wanted, grid.shape[0] if is_3d else source.row_count)

    plan, sample = _read_from_the_data(sample, method, grid, options, device)
    if not is_3d:
        return _plan_slices(source, sample, plan, model, options, mask, thickness, adapt)
    chosen, model, reason = _candidate(sample, grid, model) if method == "auto" else (method, model, None)
    notes = ("nothing was adapted, as --adapt takes stacks of slices only",) * (adapt is not None)
    known = replace(plan.constraints, support=None if mask is None else mask.expand(grid.shape), linked=True)
    plan = replace(plan, method=chosen, notes=plan.notes + notes, constraints=known)
    return plan_volume(source, sample, plan, model, options, thickness, reason)


def _read_from_the_data(
    sample: Scan, method: str, grid: Grid, options: Mapping[str, Any], device: str | None
) -> tuple[Plan, Scan]:
    """A first plan with the views in use, the noise and the scale, and the sign. Also the sample under that plan."""
    sample = _on_device(sample, device)
    views = _views_in_use(sample)
    sample = sample if views is None else sample.views(np.array(views))
    levels, known = estimate_levels(sample), Constraints(signed="nonnegative" not in options and is_signed(sample))
    notes = sample.notes + ("the data lie far below zero, so the image may be negative too",) * known.signed
    plan = Plan(method, Options(), grid, grid, levels, 1, notes, device, known, views, warnings=sample.warnings)
    return plan, replace(sample, levels=levels, constraints=known)


def _plan_slices(
    source: Source,
    sample: Scan,
    plan: Plan,
    model: Any,
    options: dict[str, Any],
    mask: Tensor | None,
    thickness: Any,
    adapt: float | None,
) -> Plan:
    """Completes the plan of a slice or a stack: the field, the method, its check, and its adaptation."""
    field = choose_field(sample, plan.grid, mask, thickness)
    anywhere = field.support if field.support is None or field.support.ndim == 2 else field.support.any(0)
    sample = replace(sample, constraints=replace(plan.constraints, support=anywhere))
    plan = replace(plan, working_grid=field.grid, constraints=replace(plan.constraints, support=field.support))
    notes = [*plan.notes, *field.notes]

    is_auto, method, reason = plan.method == "auto", plan.method, None
    is_model_named = model is not None
    if is_auto:
        method, model, reason = _candidate(sample, field.grid, model)
    plan, layout = _with_method(plan, source, sample, method, model, options)

    # auto trusts a model only if it predicts withheld views about as well as TV does.
    if is_auto and (rehearse := METHODS[method].rehearse):
        if field.is_filled and not is_model_named:  # No view can show that fault, so the check would miss it.
            passed, reason = False, "the model wears away a sheet's faces, and TV keeps them"
        else:
            linked, unrelated = layout.linked, layout.unrelated
            trial = _rows(plan, source, layout.trial_rows) if linked else _strongest_slices(sample, unrelated)
            verdict = self_check(rehearse(trial, field.grid, plan.options))
            passed, reason = verdict.passed, verdict.reason(model.name)
        if not passed:
            plan, layout = _with_method(plan, source, sample, FALLBACK, None, {"volume": layout.linked} | options)
    if is_auto:
        notes += notes_of_auto(plan.method, reason, options)
    notes += layout.notes

    if adapt is not None and (learn := METHODS[plan.method].adapt):
        block = _rows(plan, source, rows_to_adapt_on(source, layout, field.grid))
        settled, note, network = learn(block, field.grid, plan.options, adapt)
        plan, notes = replace(plan, options=settled, adapted=network), [*notes, note]
    elif adapt is not None:
        notes.append(f"nothing was adapted, as {plan.method} has no model that can be")
    return replace(plan, notes=tuple(notes), warnings=(*plan.warnings, *field.warnings))


def _with_method(
    plan: Plan, source: Source, sample: Scan, method: str, model: Any, options: Mapping[str, Any]
) -> tuple[Plan, SliceLayout]:
    """The plan after the method has taken its own decisions, with the slices laid out in blocks for it."""
    settled = settled_options(method, model, options, sample, plan.working_grid)
    layout = slice_layout(source, METHODS[method], settled, plan.working_grid)
    known = replace(plan.constraints, linked=layout.linked, unrelated=layout.unrelated)
    plan = replace(plan, method=method, options=settled, constraints=known)
    return replace(plan, batch_size=layout.size, blocks=layout.blocks), layout


def _rows(plan: Plan, source: Source, rows: range) -> Scan:
    """Those rows, as the method would get them."""
    return plan.for_block(Block(rows, rows)).prepared(source.read(rows).with_rays(Tensor.detach))


def _candidate(sample: Scan, grid: Grid, given: NamedModel | None) -> tuple[str, NamedModel, str]:
    """The model's own method, or TV where the scan is outside the models' range. Also the model, and the reason."""
    model = named_model(given, DEFAULT_MODEL)
    method = method_of(model.network)
    reason = METHODS[method].rehearse and outside_the_models_range(sample, grid, is_model_named=given is not None)
    return (FALLBACK, model, reason) if reason else (method, model, "the model is for that method")


def _views_in_use(sample: Scan) -> tuple[int, ...] | None:
    """None if that is all. A view without any weight is a missing direction, and no measurement."""
    if sample.weights is None:
        return None
    is_used = (sample.weights > 0).any(-1).any(0)
    if not is_used.any():
        raise InputError("every ray has a weight of 0, so there is nothing to reconstruct from")
    return None if is_used.all() else tuple(is_used.nonzero()[:, 0].tolist())


def _strongest_slices(sample: Scan, unrelated: bool) -> Scan:
    """A few slices spread over the half of the scan that has the most signal."""
    strong = sample.sinogram.flatten(1).norm(dim=1).argsort(descending=True)
    strong = strong[: max(_TRIAL_SLICES, len(strong) // 2)]
    chosen = strong[:: -(-len(strong) // _TRIAL_SLICES)]
    return sample.with_rays(lambda rays: rays[chosen], constraints=replace(sample.constraints, unrelated=unrelated))


def _on_device(scan: Scan, device: str | None) -> Scan:
    try:
        return scan.to(device)
    except (RuntimeError, AssertionError, TypeError, ImportError) as error:
        raise InputError(f"cannot use --device {device}: {str(error).strip().splitlines()[0][:150]}") from error
