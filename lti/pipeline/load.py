"""Reading and calibrating a whole scan, for use from Python."""

from dataclasses import replace
from pathlib import Path
from typing import Any

from lti.core.errors import InputError, refuse_gradient
from lti.core.scan import Scan
from lti.io.load_options import LoadOptions
from lti.pipeline.scan_file import ScanFile

_CALIBRATION_KEYS = (
    "values",
    "flats",
    "darks",
    "background",
    "align",
    "remove_stripes",
    "hardening",
    "mend",
    "curved",
    "angle_unit",
    "phase",
    "defocus",
    "voltage",
    "amplitude_contrast",
    "dose",
)


def load(path: str | Path, **keywords: Any) -> Scan:
    """Read a scan as line integrals with its geometry, and correct the faults that its data show.

    Bad rays get weight 0, a raised air level is subtracted, and the rotation axis is found. Every estimate comes from
    the whole file, whatever ``slices`` and ``arc`` keep. A clean scan is left exactly as it is.

    Parameters
    ----------
    path : str or Path
        A file, or a folder of images, in one of the formats of docs/files.md.
    **keywords
        The flags of ``lti reconstruct`` that describe a file, with ``_`` for ``-``. Each outranks the file. Lengths
        are in mm, or all in one other unit. The most used are:

        - ``angles``: one for each view, a file of them, or ``"FIRST:LAST"``; in degrees, unless ``angle_unit="rad"``.
        - ``detector_spacing``, and for a fan or cone ``source_origin`` and ``source_detector``.
        - ``center``: the bin of the rotation axis, counted from 0. Or ``detector_offset``, as a length.
        - ``values``: ``"counts"`` or ``"integrals"``; ``flats`` and ``darks``: files of those fields.
        - ``slices`` as ``"A:B"`` and ``arc`` as ``"FROM:TO"`` keep a part; ``bin`` averages detector bins.
        - ``mend=False`` turns off every correction of docs/calibration.md.

    Returns
    -------
    Scan
        With a ``sinogram`` of shape (angle, detector), or (slice, angle, detector) for a stack. Its ``notes`` say what
        was assumed or corrected and name the flag for each, and its ``warnings`` say what could not be corrected.

    Raises
    ------
    InputError
        If the file cannot be read, is ambiguous, contradicts a keyword, or does not fit the memory.

    Examples
    --------
    >>> import tempfile
    >>> angles, bins = np.arange(180), np.arange(64) - 31.5
    >>> from_middle = bins + 3 - 8 * np.cos(np.deg2rad(angles))[:, None]  # a disc, with the axis 3 bins off centre
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     np.save(f"{folder}/sino.npy", np.sqrt(np.clip(144 - from_middle**2, 0, None)))
    ...     scan = lti.load(f"{folder}/sino.npy", angles="0:179")
    >>> tuple(scan.sinogram.shape), round(scan.geometry.detector_offset, 1)
    ((180, 64), 3.0)
    """
    if "time_steps" in keywords:
        raise InputError("load gives one scan: use load_time_steps for a time series")
    return ScanFile(path, LoadOptions.of(keywords)).whole()


def load_time_steps(path: str | Path, count: int, **keywords: Any) -> list[Scan]:
    """Read a time series as ``count`` scans of equal runs of its views, with one calibration.

    Parameters
    ----------
    path : str or Path
    count : int
    **keywords
        Those of ``load``, but for ``arc``.

    Returns
    -------
    list of Scan
        In the order of time.

    Raises
    ------
    InputError
        As ``load`` does, and if a step would have fewer than three views.

    Examples
    --------
    >>> import tempfile
    >>> radii, bins = np.repeat([8, 10, 12], 60)[:, None], np.arange(48) - 23.5  # a disc that grows
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     np.save(f"{folder}/sino.npy", np.sqrt(np.clip(radii**2 - bins**2, 0, None)))
    ...     steps = lti.load_time_steps(f"{folder}/sino.npy", 3, angles="0:537", mend=False)
    >>> [round(float(step.sinogram.max())) for step in steps]
    [8, 10, 12]
    """
    return [step.whole() for step in ScanFile(path, LoadOptions.of(keywords | {"time_steps": count})).time_steps()]


def calibrate(scan: Scan, **keywords: Any) -> Scan:
    """Correct the faults of a scan in memory, as ``load`` does after reading a file. The scan is never altered.

    Parameters
    ----------
    scan : Scan
        Line integrals or raw counts, with any geometry. The geometry is taken as nominal, as a scanner's file is.
    **keywords
        Those of ``load`` that describe the values: ``values``, ``flats``, ``darks``, ``background``, ``align``,
        ``remove_stripes``, ``hardening``, ``mend``, ``curved``, ``angle_unit``, ``phase``, ``defocus``, ``voltage``,
        ``amplitude_contrast`` and ``dose``. Flats and darks may be arrays ``[row, frame, column]``.

    Returns
    -------
    Scan
        Of the same dtype and on the same device. Its ``notes`` say what was corrected.

    Raises
    ------
    InputError
        For any other keyword, values that contradict one, or a sinogram that wants a gradient.

    Examples
    --------
    >>> angles, bins = np.arange(180), np.arange(64) - 31.5
    >>> from_middle = bins + 3 - 8 * np.cos(np.deg2rad(angles))[:, None]  # a disc, with the axis 3 bins off centre
    >>> scan = lti.Scan(np.sqrt(np.clip(144 - from_middle**2, 0, None)), lti.ParallelBeam(angles, 64))
    >>> round(lti.calibrate(scan).geometry.detector_offset, 1)
    3.0
    """
    if not isinstance(scan, Scan):
        raise InputError(f"calibrate takes a Scan, not {type(scan).__name__}: use lti.Scan, or lti.load for a file")
    if unknown := [name for name in keywords if name not in _CALIBRATION_KEYS]:
        raise InputError(f"calibrate has no keyword {unknown[0]!r}: it takes {', '.join(_CALIBRATION_KEYS)}")
    refuse_gradient(scan.sinogram, "a scan that is calibrated")
    found = ScanFile(scan, LoadOptions(**keywords)).whole().to(scan.sinogram)
    found = found.with_rays(lambda rays: rays.reshape(*scan.sinogram.shape[:-2], *rays.shape[-2:]))
    return replace(found, warnings=(*scan.warnings, *found.warnings))
