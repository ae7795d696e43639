"""``lti info``."""

import json
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from lti.cli.console import plain, shown
from lti.cli.flags import GEOMETRY, READING, with_flags

if TYPE_CHECKING:
    from lti.pipeline.scan_file import ScanFile


@with_flags(GEOMETRY | READING)
def info(
    scan: Annotated[Path, Argument(help="A file, or a folder of images.")],
    as_json: Annotated[bool, Option("--json", help="Print JSON, with every angle.")] = False,
    *,
    described: dict[str, Any],
) -> None:
    """Show what was read, what was assumed or corrected, which directions are missing, and what looks wrong."""
    from lti.io.load_options import LoadOptions
    from lti.io.records import strict
    from lti.pipeline.scan_file import ScanFile

    facts = _facts(ScanFile(scan, LoadOptions(**described)))
    if as_json:
        print(json.dumps(strict(facts)))
        return
    for label, text in _lines(facts):
        print(plain(f"{label:<11}{text}"))


def _facts(file: "ScanFile") -> dict[str, Any]:
    from lti.pipeline.examine import examined

    scan, geometry, grid = file.sample, file.geometry, file.sample.default_grid()
    plan = examined(file, grid, "fbp")[1]
    wedge = plan.wedge
    return {
        "file": str(file.path),
        "format": file.format,
        "stored_shape": list(file.stored_shape),
        "stored_dtype": file.stored_dtype.name,
        "axes": list(file.axes),
        "slices": len(file.slices),
        "views": len(geometry.angles_deg),
        "geometry": geometry.kind,
        "angles_deg": geometry.angles_deg.tolist(),
        "detector_count": geometry.detector_count,
        **geometry.parameters(),
        "angle_source": file.angle_source,
        "unit": scan.unit,
        "measured_deg": wedge.measured_deg,
        "missing_deg": wedge.missing_deg,
        "measured_arcs_deg": wedge.arcs,
        "missing_arcs_deg": wedge.gaps,
        "outer_missing_deg": wedge.outer_missing_deg,
        "missing_share": wedge.missing_deg / 180,
        "missing": None if wedge.is_upright and not wedge.outer_missing_deg else wedge.describe(),
        "grid_shape": grid.shape,
        "pixel_size": grid.pixel_size,
        "slice_spacing": grid.slice_spacing,
        "value_range": [float(scan.sinogram.min()), float(scan.sinogram.max())],
        "noise": plan.levels.noise,
        "parameters": [estimate._asdict() for estimate in scan.estimates],
        "notes": plan.notes,
        "warnings": plan.warnings,
    }


def _lines(facts: dict[str, Any]) -> list[tuple[str, str]]:
    from lti.core.scan import Detail

    def directions(kind: str) -> str:
        arcs = ", ".join(f"{first:.1f}° to {last:.1f}°" for first, last in facts[f"{kind}_arcs_deg"])
        if facts["missing"] and (kind == "missing" or not facts["outer_missing_deg"]):
            return facts["missing"] if kind == "missing" else f"{1 - facts['missing_share']:.0%} of all directions"
        return f"{facts[f'{kind}_deg']:.1f}° of 180°" + (f": {arcs}" if arcs else "")

    unit, angles, (low, high) = f" {facts['unit']}" if facts["unit"] else "", facts["angles_deg"], facts["value_range"]
    names = ("source_origin", "source_detector", "detector_spacing", "detector_offset")
    lengths = [f"{name.replace('_', ' ')} {facts[name]:g}{unit}" for name in names if name in facts]
    lengths += (
        [f"detector row offset {facts['detector_row_offset']:g}{unit}"] if facts.get("detector_row_offset") else []
    )
    turns = {"detector roll": facts.get("detector_roll_deg"), "axis tilt": facts.get("axis_tilt_deg")}
    lengths += [f"{name} {value:g}°" for name, value in turns.items() if value]
    detector = "{}x{} pixels".format(*facts["detector_shape"]) if "detector_shape" in facts else None
    apart = f", in slices {facts['slice_spacing']:.5g}{unit} apart" if facts["slice_spacing"] else ""
    beam = f"{facts['beam']} beam, by vectors" if "vectors" in facts else f"{facts['geometry']} beam"
    return [
        ("file", f"{facts['file']} ({facts['format']})"),
        ("stored", f"{facts['stored_dtype']}, {tuple(facts['stored_shape'])} as {', '.join(facts['axes'])}"),
        (
            "scan",
            f"{facts['slices']} slice(s), {facts['views']} views, " + (detector or f"{facts['detector_count']} bins"),
        ),
        ("geometry", ", ".join([beam, *lengths])),
        ("angles", f"{min(angles):g}° to {max(angles):g}°, from {facts['angle_source']}"),
        ("measured", directions("measured")),
        ("missing", directions("missing")),
        ("integrals", f"{shown(low)} to {shown(high)}, with noise of about {facts['noise']:.2g}"),
        ("image", f"{'x'.join(map(str, facts['grid_shape']))} pixels of {facts['pixel_size']:.5g}{unit}{apart}"),
        *(("scanner" * (not k), row) for k, row in enumerate(_table(facts["parameters"]))),
        *(("checked" if isinstance(note, Detail) else "assumed", note) for note in facts["notes"]),
        *(("warning:", warning) for warning in facts["warnings"]),
    ]


def _table(parameters: list[dict[str, Any]]) -> list[str]:
    from lti.core.scan import Estimate
    from lti.report.parameters import parameter_rows

    rows = parameter_rows([Estimate(**each) for each in parameters])
    return [f"{name:<21}{given:<11}{found:<16}{error:<16}{applied}" for name, given, found, error, applied in rows]
