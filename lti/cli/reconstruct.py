"""``lti reconstruct``."""

import math
import os
import shlex
import time
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Context, Exit, Option

from lti.cli.console import plain, progress_shown, say, say_notes, shown
from lti.cli.flags import GEOMETRY, READING, Force, with_flags
from lti.cli.several import for_each_scan
from lti.core.errors import InputError

if TYPE_CHECKING:
    from lti.volume.batches import Runner

WARNED = 3

Settings = Annotated[list[str] | None, Option("--set", metavar="KEY=VALUE", help="Set an option of the method.")]


@for_each_scan(
    "output", "changes", "save_model", "save_alignment", "save_geometry", "segmentation", "boundary", "report"
)
@with_flags(GEOMETRY | READING)
def reconstruct(
    context: Context,
    scans: Annotated[list[Path], Argument(metavar="SCAN...", help="A file, or a folder of images. Or several.")],
    output: Annotated[Path, Option("--output", "-o", help=".npy .tif .png .h5 .mrc .zarr .nii .stl or .vtu.")],
    method: Annotated[str, Option(metavar="NAME", help="A method that lti methods lists.")] = "auto",
    model: Annotated[str | None, Option(metavar="NAME|PATH", help="A model file, or a name from lti models.")] = None,
    settings: Settings = None,
    support: Annotated[Path | None, Option(metavar="FILE", help="A mask that is 0 where the object is absent.")] = None,
    reference: Annotated[Path | None, Option(metavar="FILE", help="An earlier image, or a CAD model.")] = None,
    changes: Annotated[Path | None, Option(metavar="CSV", help="Also list the changes from --reference.")] = None,
    thickness: Annotated[str | None, Option(metavar="N|auto", help="A flat sample's thickness in pixels.")] = None,
    region: Annotated[str | None, Option(metavar="S0:S1,R0:R1,C0:C1", help="Reconstruct only this part.")] = None,
    time_steps: Annotated[int | None, Option(metavar="N", help="Split the views into N time steps.")] = None,
    memory: Annotated[float | None, Option(metavar="GB", help="The memory limit of each process.")] = None,
    adapt: Annotated[float | None, Option(metavar="MINUTES", help="Fine-tune the model on this volume.")] = None,
    save_model: Annotated[Path | None, Option(metavar="FILE", help="Save the model that --adapt trains.")] = None,
    save_alignment: Annotated[Path | None, Option(metavar="FILE", help="Also write IMOD's .xf and .tlt.")] = None,
    save_geometry: Annotated[Path | None, Option(metavar="FILE", help="Also write the calibrated vectors.")] = None,
    segmentation: Annotated[Path | None, Option(metavar="FILE", help="Also write the thresholded image.")] = None,
    boundary: Annotated[Path | None, Option(metavar="PNG", help="Also write the edges over the image.")] = None,
    hounsfield: Annotated[str | None, Option(metavar="WATER|auto", help="Write Hounsfield units.")] = None,
    report: Annotated[Path | None, Option(metavar="HTML", help="Also write a report on the result.")] = None,
    workers: Annotated[int | None, Option(metavar="N", help="Spread slices over N local processes.")] = None,
    scheduler: Annotated[str | None, Option(metavar="ADDRESS", help="Spread slices over a Dask cluster.")] = None,
    device: Annotated[str, Option(metavar="NAME", help="A torch device, such as cuda, or auto.")] = "cpu",
    strict: Annotated[bool, Option("--strict", help="Exit with status 3 after a warning.")] = False,
    network: Annotated[str | None, Option(metavar="MODULE.CLASS", help="Import your own network, for --model.")] = None,
    force: Force = False,
    *,
    described: dict[str, Any],
) -> None:
    """Reconstruct a scan."""
    from lti.core.devices import chosen_device
    from lti.core.limits import check_workers
    from lti.core.memory import fitting_device, memory_capped, shared_among
    from lti.core.scan import Detail
    from lti.io.alignment_files import alignment_paths
    from lti.io.authorship import Kind
    from lti.io.inputs import base_name
    from lti.io.load_options import LoadOptions
    from lti.io.outputs import claiming
    from lti.io.pictures import save_png, tiled
    from lti.io.vectors import save_vectors
    from lti.io.writers import check_method, check_suffix
    from lti.networks import store
    from lti.networks.registry import import_network
    from lti.pipeline.hounsfield import water_of
    from lti.pipeline.plan import Plan
    from lti.pipeline.reconstruct import make_plan
    from lti.pipeline.scan_file import ScanFile
    from lti.pipeline.series import Series
    from lti.report.boundary import CrossViews, save_boundary
    from lti.report.changes import ChangedVoxels, save_changes
    from lti.report.preview import Preview
    from lti.report.segmentation import SUFFIXES as VOLUME_SUFFIXES
    from lti.report.segmentation import SegmentedVolume
    from lti.volume.stream import stream
    from lti.volume.time_series import check_time_axis, stream_steps

    (scan,), began = scans, time.monotonic()
    check_suffix(output)
    check_method(output, method)
    mask = segmentation if segmentation and segmentation.suffix.lower() in VOLUME_SUFFIXES else None
    segmentation = None if mask else segmentation
    extras = {
        "--segmentation": (mask, mask.suffix.lower(), Kind.RESULT)
        if mask
        else (segmentation, ".png", Kind.SEGMENTATION),
        "--boundary": (boundary, ".png", Kind.BOUNDARY),
        "--changes": (changes, ".csv", Kind.CHANGES),
        "--report": (report, ".html", Kind.REPORT),
        "--save-model": (save_model, ".safetensors", Kind.ADAPTED_MODEL),
    }
    outputs = [(output, Kind.RESULT)]
    for flag, (path, suffix, kind) in extras.items():
        if path is not None:
            if path.suffix.lower() not in (suffix, suffix[:4]):
                raise InputError(f"{flag} writes a {suffix} file, not {path}")
            outputs.append((path, kind))
    outputs += [(path, Kind.ALIGNMENT) for path in alignment_paths(save_alignment)] if save_alignment else []
    outputs += [(save_geometry, Kind.GEOMETRY)] if save_geometry else []
    if time_steps is not None:
        check_time_axis(output)
        if given := [flag for flag, (path, *_) in extras.items() if path] or (["--adapt"] if adapt else []):
            raise InputError(f"{given[0]} is for one volume: use --arc in place of --time-steps")
    if hounsfield and (time_steps or output.suffix.lower() not in VOLUME_SUFFIXES):
        raise InputError("--hounsfield is for one volume as .npy, .tif, .mrc, .zarr, .nii or .nii.gz")
    if changes and reference is None:
        raise InputError("--changes lists how the object differs from a reference, so it needs --reference FILE")
    if save_model and adapt is None:
        raise InputError("--save-model keeps an adapted model, so it needs --adapt MINUTES")
    if workers is not None and scheduler is not None:
        raise InputError("give --workers for a local cluster or --scheduler for a running one, not both")
    if workers is not None:
        check_workers(workers, "--workers")
    if network:
        import_network(network)
    options = parse_settings(settings) | ({} if thickness is None else {"thickness": thickness})
    options |= {} if region is None else {"region": region}
    named = [scan, model, support, reference, *options.values(), *described.values()]
    inputs = [Path(name) for name in named if isinstance(name, str | Path) and os.path.lexists(name)]
    is_auto, device = device == "auto", chosen_device(device)
    cap = shared_among(workers) if memory is None else memory

    with claiming(outputs, inputs, force) as claim:
        with progress_shown(), memory_capped(cap), fitting_device(device, workers):
            file = ScanFile(scan, LoadOptions(**described, time_steps=time_steps), when_opened=claim.check)
            if save_geometry:
                save_vectors(file.recorded_geometry(), save_geometry)

            def planned(source: ScanFile, name: str) -> Plan:
                return make_plan(source, name, None, model, options, device, support, adapt, reference)

            steps = file.time_steps() if time_steps else [file]
            plan = planned(steps[len(steps) // 2], method)
            if changes and not plan.reference:  # An empty list would pass the part, and an earlier one would stay.
                raise InputError(f"no changes can be listed, as {plan.warnings[-1]}")
            if save_model and plan.adapted is not None:
                description = f"adapted to {scan.name} for {adapt:g} minutes"
                store.save_model(plan.adapted, save_model, description=description)
            elif save_model:
                say_notes([f"{save_model} was not written, as no adapted model was kept"])
            preview = Preview(len(plan.slices), with_fbp=bool(report)) if segmentation or boundary or report else None
            across = CrossViews(len(plan.slices)) if boundary and len(plan.slices) > 1 else None
            changed = ChangedVoxels() if plan.reference and (changes or report) else None
            whole = SegmentedVolume() if mask else None
            if water := hounsfield and water_of(hounsfield, file, plan):
                plan = plan.noting(f"the image is written in Hounsfield units, with water at {water:.4g}.")
            with _runner(workers, scheduler, device) as runner:
                watchers = [watcher for watcher in (preview, across, changed, whole) if watcher]
                if time_steps:
                    series = (
                        Series(file, lambda: planned(file, plan.method)) if method == "auto" and not reference else None
                    )
                    result = stream_steps(steps, planned, plan, series, output, runner, _tell)
                else:
                    result = stream(file, plan, output, runner, watchers, _tell, water or None)
        if save_alignment:
            file.alignment.save(save_alignment)
        if whole and mask:
            whole.save(mask, result)
        found = changed.changes(result.grid) if changed else None
        if changes and found is not None:
            save_changes(found, changes)
            result = result.noting(f"{changes.name} lists {len(found)} change(s).")
        if preview and segmentation:
            save_png(tiled(preview.segmentation().astype("uint8") * 255), segmentation, Kind.SEGMENTATION)
        if preview and boundary:
            save_boundary(boundary, preview, result, across)
        if preview and report:
            from lti.report.html import write_report

            command, estimates = shlex.join(["lti", *map(base_name, context.obj)]), file.sample.estimates
            write_report(report, scan.name, result, preview, plan.slices, command, file.alignment, estimates, found)

    say_notes([f"--device auto took {device}."] * is_auto)
    say_notes(note for note in result.notes if not isinstance(note, Detail))
    if len(plan.slices) > 1 and (segmentation or output.suffix.lower() == ".png"):
        say_notes(["a PNG shows at most 16 slices, side by side: .tif, .h5, .mrc, .npy and .zarr hold them all"])
    chosen = ", ".join(
        f"{key} {shown(result.settings[key])}"
        for key in ("model", "weight", "iterations")
        if result.settings.get(key) is not None
    )
    shape = "x".join(map(str, ([len(plan.slices)] if file.is_stack else []) + list(result.grid.shape[-2:])))
    shape = f"{time_steps} time steps of {shape}" if time_steps else shape
    seconds = time.monotonic() - began
    residual = "" if math.isnan(result.residual) else f", residual {result.residual:.2%}"
    method = f"{result.method} ({chosen})" if chosen else result.method
    print(plain(f"wrote {output}: {shape} by {method}{residual}, {seconds:.1f} s"))
    for warning in result.warnings:
        say(f"warning: {warning}")
    if strict and result.warnings:
        raise Exit(WARNED)


def parse_settings(settings: list[str] | None) -> dict[str, str]:
    for setting in settings or []:
        if "=" not in setting:
            raise InputError(f"--set takes KEY=VALUE, not {setting!r}")
    return {key.strip(): value.strip() for key, value in (setting.split("=", 1) for setting in settings or [])}


def _tell(note: str) -> None:
    say_notes([note])


def _runner(workers: int | None, scheduler: str | None, device: str) -> AbstractContextManager["Runner"]:
    if workers is None and scheduler is None:
        from lti.volume.batches import run_here

        return nullcontext(run_here)
    from lti.volume.cluster import cluster_runner

    return cluster_runner(workers, scheduler, device)
