"""The flags that describe a file, which several commands share."""

import functools
import inspect
from collections.abc import Callable
from typing import Annotated, Any

import typer

Flags = dict[str, tuple[Any, str | None, str]]
"""Name: type, placeholder, help."""

GEOMETRY: Flags = {
    "angles": (str, "FILE|FIRST:LAST", "One angle a view. A range includes both ends."),
    "angle_unit": (str, "deg|rad", "The unit of the angles."),
    "arc": (str, "FROM:TO", "Keep only the views between these degrees."),
    "geometry": (str, "parallel|fan|cone", "Parallel, unless the file or a source distance says otherwise."),
    "source_origin": (float, "MM", "From the source to the rotation axis."),
    "source_detector": (float, "MM", "From the source to the detector."),
    "detector_spacing": (float, "MM", "The width of a detector bin."),
    "detector_offset": (str, "MM|auto", "From the ray through the axis to the detector's middle."),
    "detector_row_offset": (float, "MM", "From the central ray down to the detector's middle, for a cone beam."),
    "detector_roll": (float, "DEG", "The detector's turn about the central ray, for a cone beam."),
    "axis_tilt": (str, "DEG|auto", "Laminography: between the central ray and the plane of the slices."),
    "vectors": (str, "FILE", "Any 3D geometry: 12 numbers a view, as in ASTRA's cone_vec."),
    "size": (str, "N|RxC|SxRxC", "Pixels of the image. Alone, it keeps the field of view."),
    "pixel_size": (float, "MM", "The width of a pixel. Alone, it keeps the field of view."),
    "slice_spacing": (float, "MM", "From one slice to the next, for voxels that are no cubes."),
}
READING: Flags = {
    "center": (str, "BIN|auto", "The bin of the rotation axis, counted from 0 before --bin, as TomoPy has it."),
    "mend": (bool, None, "Correct the faults that are detected: bad rays, pose, hardening. On by default."),
    "slices": (str, "A:B", "Only these slices, B left out."),
    "axes": (str, "ORDER", "The array's axes, such as angle,slice,detector or detector,angle."),
    "dataset": (str, "NAME", "The array to take from a file that holds several."),
    "values": (str, "counts|integrals", "Whether the logarithm is still to be taken."),
    "flats": (str, "FILE", "Flat fields, for raw counts."),
    "darks": (str, "FILE", "Dark fields, for raw counts."),
    "background": (str, "VALUE|auto", "Subtract the level of empty space."),
    "align": (bool, None, "Find each view's shift and the axis's lean; automatic for a tilt series."),
    "alignment": (str, "FILE", "An IMOD .xf, AreTomo .aln or SerialEM .mdoc file to align the views by."),
    "remove_stripes": (bool, None, "Remove the stripes that become rings."),
    "hardening": (str, "auto|none|C0,C1,...", "Beam hardening: found, kept, or y becomes C0 + C1 y + C2 y^2 ..."),
    "phase": (str, "auto|MM", "Remove phase contrast's fringes by Paganin's filter, with this length."),
    "defocus": (str, "UM|FILE", "Correct the CTF: the underfocus, or IMOD's, CTFFIND's or AreTomo's file of it."),
    "voltage": (float, "KV", "Of the microscope, if the files do not give it. 300 by default."),
    "amplitude_contrast": (float, "SHARE", "Of the CTF. 0.07 by default."),
    "dose": (str, "PER_VIEW|auto", "Weight by dose: electrons per square angstrom in a view, or the mdoc's."),
    "level": (bool, None, "Turn the image about the tilt axis, so that a tilted lamella lies level."),
    "bin": (int, "N", "Average each N detector bins, and with a 3D geometry N rows too."),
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
