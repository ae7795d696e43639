"""The flags that describe a file, which several commands share."""

import functools
import inspect
from collections.abc import Callable
from typing import Annotated, Any

import typer

Flags = dict[str, tuple[Any, str | None, str]]
"""Name: type, placeholder, help."""

Force = Annotated[bool, typer.Option("--force", help="Replace files that are not lti's own. Inputs never are.")]

GEOMETRY: Flags = {
    "angles": (str, "FILE|FIRST:LAST", "The angle of each view, or a range that includes both ends."),
    "angle_unit": (str, "deg|rad", "The unit of the angles."),
    "arc": (str, "FROM:TO", "Keep only the views between these degrees."),
    "geometry": (str, "parallel|fan|cone", "By default parallel, unless the file or a source distance says otherwise."),
    "source_origin": (float, "MM", "The distance from the source to the rotation axis."),
    "source_detector": (float, "MM", "The distance from the source to the detector."),
    "detector_spacing": (float, "MM", "The width of a detector bin."),
    "detector_offset": (str, "MM|auto", "The distance from the ray through the axis to the detector's centre."),
    "detector_row_offset": (float, "MM", "The distance from a cone's central ray down to the detector's centre."),
    "detector_roll": (float, "DEG", "The detector's rotation about a cone's central ray."),
    "axis_tilt": (str, "DEG|auto", "In laminography, the angle between the central ray and the plane of the slices."),
    "vectors": (str, "FILE", "Any 3D geometry, as 12 numbers per view in the order of ASTRA's cone_vec."),
    "size": (str, "N|RxC|SxRxC", "The image's size in pixels. Without --pixel-size the field of view is kept."),
    "pixel_size": (float, "MM", "The width of a pixel. Without --size the field of view is kept."),
    "slice_spacing": (float, "MM", "The distance between slices, if it differs from the width of a pixel."),
}
READING: Flags = {
    "matrices": (str, "FILE", "Any 3D geometry, as a 3x4 projection matrix per view that gives column and row."),
    "curved": (bool, None, "The detector lies on an arc about the source, and its spacing is along that arc."),
    "center": (str, "BIN|auto", "The bin of the rotation axis, counted from 0 before --bin, as TomoPy has it."),
    "mend": (bool, None, "Correct the faults that are detected: bad rays, pose, hardening. On by default."),
    "slices": (str, "A:B", "Reconstruct only the slices from A to B - 1."),
    "axes": (str, "ORDER", "The array's axes, such as angle,slice,detector or detector,angle."),
    "dataset": (str, "NAME", "The array to take from a file that holds several."),
    "values": (str, "counts|integrals", "Whether the values are raw counts or line integrals."),
    "flats": (str, "FILE", "Flat fields, for raw counts."),
    "darks": (str, "FILE", "Dark fields, for raw counts."),
    "background": (str, "VALUE|auto", "Subtract the level of empty space."),
    "align": (bool, None, "Estimate each view's shift and the axis's in-plane rotation. Automatic for a tilt series."),
    "alignment": (str, "FILE", "An IMOD .xf, AreTomo .aln or SerialEM .mdoc file to align the views by."),
    "remove_stripes": (bool, None, "Remove the sinogram's stripes, which cause ring artefacts."),
    "hardening": (
        str,
        "auto|none|C0,C1,...",
        "Estimate beam hardening, leave it, or replace y by C0 + C1 y + C2 y^2 ...",
    ),
    "phase": (str, "auto|MM", "Remove phase-contrast fringes with a Paganin filter of this length."),
    "defocus": (str, "UM|FILE", "Correct the CTF, given the underfocus or a file from IMOD, CTFFIND or AreTomo."),
    "voltage": (float, "KV", "The microscope's voltage. By default it is the files' value, or else 300."),
    "amplitude_contrast": (float, "SHARE", "The amplitude contrast of the CTF, by default 0.07."),
    "dose": (str, "PER_VIEW|auto", "Weight views by dose, in electrons per square angstrom. auto reads the .mdoc."),
    "level": (bool, None, "Rotate the image about the tilt axis, so that a tilted lamella lies level."),
    "bin": (int, "N", "Average groups of N detector bins, and with a 3D geometry N rows too."),
}


def with_flags(flags: Flags) -> Callable[[Callable[..., None]], Callable[..., None]]:
    """Give a command these flags. It receives the ones that were set as its ``described`` dictionary."""

    def decorate(command: Callable[..., None]) -> Callable[..., None]:
        @functools.wraps(command)
        def wrapped(**arguments: Any) -> None:
            given = {name: arguments.pop(name) for name in flags}
            command(**arguments, described={name: value for name, value in given.items() if value is not None})

        own = [p for p in inspect.signature(command).parameters.values() if p.name != "described"]
        shared = [_parameter(name, *flag) for name, flag in flags.items()]
        wrapped.__signature__ = inspect.Signature([*own, *shared])  # type: ignore[attr-defined]
        wrapped.__annotations__ = {p.name: p.annotation for p in (*own, *shared)}
        return wrapped

    return decorate


def _parameter(name: str, kind: Any, placeholder: str | None, help: str) -> inspect.Parameter:
    flag = name.replace("_", "-")
    option = typer.Option(f"--{flag}/--no-{flag}" if kind is bool else f"--{flag}", metavar=placeholder, help=help)
    annotation = Annotated[kind | None, option]  # type: ignore[valid-type]
    return inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=annotation)
