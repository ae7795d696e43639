"""A cone beam on a circular path."""

import math
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from lti.core.errors import InputError, finite_number, positive_number
from lti.core.geometry import FanBeam, source_distances, window_shift
from lti.core.geometry3d import Geometry3D, circular_frames, detector_counts
from lti.core.grid import Grid

_DISPLACED = 0.1
"""A detector that is off centre by more than this share of its size was moved there to widen the field."""


class ConeBeam(Geometry3D):
    """A point source and a flat detector that turn about the z axis.

    At angle a and axis tilt t the central ray runs along b = (−sin a·cos t, cos a·cos t, sin t), from the source at
    −source_origin·b. Columns step along u = (cos a, sin a, 0), and rows along v = b × u, which is downwards.
    Data are ``[detector row, view, detector column]``.

    Parameters
    ----------
    angles_deg : array_like, shape (views,)
        Angles in degrees, in any order.
    detector_shape : (int, int)
        Rows and columns.
    detector_spacing : float
        Width of a detector pixel. All lengths share one unit, usually mm.
    source_origin, source_detector : float
        Distances along the central ray, from the source to the origin and to the detector.
    detector_offset, detector_row_offset : float
        From the central ray to the detector's centre, towards its last column and towards its last row.
    detector_roll_deg : float
        Turn of the detector about the central ray, from u towards v. The offsets turn with it.
    axis_tilt_deg : float
        t: 0 for ordinary CT, whose central plane is a ``FanBeam``. Laminography has t ≠ 0, and its plate lies in a
        slice.
    detector_row_spacing : float, optional
        Height of a detector pixel, if it is not square.

    Raises
    ------
    InputError
        If a length is not positive, the detector lies before the origin, or the tilt is not between ±90°.

    Examples
    --------
    >>> import lti
    >>> geometry = lti.ConeBeam(range(-45, 46, 3), (48, 64), 0.4, source_origin=200, source_detector=400)
    >>> geometry.shape
    (48, 31, 64)
    >>> geometry.default_grid()
    Grid(shape=(48, 64, 64), pixel_size=0.2)
    """

    kind = "cone"
    beam = "cone"
    _lengths = (*FanBeam._lengths, "detector_row_offset", "detector_row_spacing")

    def __init__(
        self,
        angles_deg: ArrayLike,
        detector_shape: tuple[int, int],
        detector_spacing: float = 1.0,
        *,
        source_origin: float,
        source_detector: float,
        detector_offset: float = 0.0,
        detector_row_offset: float = 0.0,
        detector_roll_deg: float = 0.0,
        axis_tilt_deg: float = 0.0,
        detector_row_spacing: float | None = None,
    ) -> None:
        self.detector_rows, columns = detector_counts(detector_shape)
        super().__init__(angles_deg, columns, detector_spacing, detector_offset)
        self.source_origin, self.source_detector = source_distances(source_origin, source_detector)
        self.detector_row_offset = finite_number("the row offset (--detector-row-offset)", detector_row_offset)
        self.detector_roll_deg = finite_number("the detector's roll (--detector-roll)", detector_roll_deg)
        self.axis_tilt_deg = finite_number("the axis tilt (--axis-tilt)", axis_tilt_deg)
        height = self.detector_spacing if detector_row_spacing is None else detector_row_spacing
        self.detector_row_spacing = positive_number("the detector's row spacing", height)
        if abs(self.axis_tilt_deg) >= 90:
            raise InputError(f"--axis-tilt is 0 for an upright axis and under 90°, not {self.axis_tilt_deg:g}")

        central, u, v = circular_frames(self.angles_deg, self.axis_tilt_deg)
        cos, sin = math.cos(math.radians(self.detector_roll_deg)), math.sin(math.radians(self.detector_roll_deg))
        across, down = cos * u + sin * v, cos * v - sin * u
        sources = -self.source_origin * central
        centres = sources + self.source_detector * central
        centres += self.detector_offset * across + self.detector_row_offset * down
        self.vectors = np.hstack([sources, centres, self.detector_spacing * across, self.detector_row_spacing * down])
        self.vectors.flags.writeable = False

    @property
    def magnification(self) -> float:
        return self.source_detector / self.source_origin

    @property
    def fan(self) -> FanBeam:
        """The rays of the central plane, if the axis is upright."""
        lengths = {name: getattr(self, name) for name in FanBeam._lengths}
        return FanBeam(self.angles_deg, self.detector_count, **lengths)

    def window(self, rows: range, columns: range, *, binned: bool = True) -> Self:
        width, height = self.detector_spacing, self.detector_row_spacing
        return self.replace(
            detector_shape=(len(rows), len(columns)),
            detector_spacing=width * columns.step,
            detector_row_spacing=height * rows.step,
            detector_offset=self.detector_offset + window_shift(columns, self.detector_count, binned) * width,
            detector_row_offset=self.detector_row_offset + window_shift(rows, self.detector_rows, binned) * height,
        )

    def resampled(self, shape: tuple[int, int], zoom: tuple[float, float]) -> Self:
        height, width = self.detector_row_spacing * zoom[0], self.detector_spacing * zoom[1]
        return self.replace(detector_shape=shape, detector_spacing=width, detector_row_spacing=height)

    def shifted(self, offset: float, roll_deg: float = 0.0) -> Self:
        return self.replace(
            detector_offset=self.detector_offset + offset, detector_roll_deg=self.detector_roll_deg + roll_deg
        )

    def default_grid(self) -> Grid:
        """One voxel a detector pixel. A displaced detector gets the wider field that it sweeps."""
        sizes = self.detector_rows * self.detector_row_spacing, self.detector_count * self.detector_spacing
        slices, side = (
            max(1, round((size + 2 * abs(offset) * (abs(offset) > _DISPLACED * size)) / self.detector_spacing))
            for size, offset in zip(sizes, (self.detector_row_offset, self.detector_offset), strict=True)
        )
        return Grid((slices, side, side), self.axis_spacing)

    def parameters(self) -> dict[str, Any]:
        numbers = {name: getattr(self, name) for name in (*self._lengths, "detector_roll_deg", "axis_tilt_deg")}
        if self.detector_row_spacing == self.detector_spacing:
            numbers["detector_row_spacing"] = None
        return {"angles_deg": self.angles_deg.tolist(), "detector_shape": list(self.detector_shape), **numbers}
